"""What programs expect of /dev/shm. Usage: python3 checks DIR [PATTERN]. Prints {check: its answer} as JSON."""
import errno
import json
import os
import re
import shutil
import sys
import tempfile
import traceback

import attributes, basics, kernel, locks, random_calls, status  # noqa: each adds its checks
from support import CHECKS, fork


def answer_of(function):
    try:
        answer = function()
        return "ok" if answer is None else answer
    except OSError as error:
        return f"failed: {errno.errorcode[error.errno]}"
    except AssertionError as error:
        traceback.print_exc()
        return f"failed: {error}"


def main(directory, pattern=""):
    os.umask(0)
    answers = {}
    for function in CHECKS:
        name = function.__name__.replace("_", " ")
        if not re.search(pattern, name):
            continue
        home = tempfile.mkdtemp(dir=directory)
        with tempfile.TemporaryFile("w+") as result:

            def attempt():
                os.chdir(home)
                json.dump(answer_of(function), result)
                result.flush()

            fork(attempt)()
            result.seek(0)
            answers[name] = json.load(result)
        shutil.rmtree(home)
    print(json.dumps(answers))


main(*sys.argv[1:])
