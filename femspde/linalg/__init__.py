"""Factorisations behind one small interface, and matrices on a fixed pattern. All internal."""

__all__: list[str] = []
