import sys

from jaxmcad.cli import main

sys.exit(main())
