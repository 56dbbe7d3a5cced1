import sys

from femspde.cli import main

sys.exit(main())
