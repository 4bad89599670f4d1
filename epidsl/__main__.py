import sys

from epidsl.cli import main

if __name__ == "__main__":
    sys.exit(main())
