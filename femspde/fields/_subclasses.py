"""What may be assumed of a field, a family or a prior that a user wrote."""

from collections.abc import Iterable


def is_built_in(instance: object) -> bool:
    """Whether its class is one of femspde's own, whose formulas are all analytic and tested."""
    return type(instance).__module__.startswith("femspde.")


def _depth(instance: object, member: str) -> int:
    """How far up from the instance, through its classes, a member is defined."""
    owners = [instance, *type(instance).__mro__]
    return next(k for k, owner in enumerate(owners) if member in getattr(owner, "__dict__", ()))


def still_holds(instance: object, short_cut: str, rests_on: Iterable[str]) -> bool:
    """Whether none of the members that a short cut rests on was overridden after it was given."""
    return all(_depth(instance, short_cut) <= _depth(instance, member) for member in rests_on)
