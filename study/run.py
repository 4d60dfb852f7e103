"""`python study/run.py --search NAME [options]` is `fbr search NAME [options]`."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # Python puts this folder first on the path; the packages live one level up.
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from study.cli import main

    sys.argv[1:] = ["search", *(word.removeprefix("--search=") for word in sys.argv[1:] if word != "--search")]
    main()
