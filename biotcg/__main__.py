import sys

from biotcg.cli import main

sys.exit(main())
