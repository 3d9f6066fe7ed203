import sys

from eih_agent.cli.main import main

sys.exit(main())
