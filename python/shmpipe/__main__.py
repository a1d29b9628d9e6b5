"""`python -m shmpipe` runs the `shmpipe` command, which comes with the package."""

import os
import sys

if __name__ == "__main__":
    command = os.path.join(os.path.dirname(__file__), "shmpipe-command")
    try:
        os.execv(command, ["shmpipe", *sys.argv[1:]])
    except OSError as error:
        sys.exit(f"shmpipe: cannot run {command}: {error.strerror}")
