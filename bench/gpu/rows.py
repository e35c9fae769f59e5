"""How a step hands over what it finds: a row at a time, so that its end loses none."""

import json
import os
import traceback
from collections.abc import Callable
from typing import Any

ROWS_VARIABLE, REHEARSAL_VARIABLE = "GPULLS_REPORT_ROWS", "GPULLS_REPORT_REHEARSAL"
IS_REHEARSAL = REHEARSAL_VARIABLE in os.environ


def emit(**row: Any) -> None:
    with open(os.environ.get(ROWS_VARIABLE, "/dev/stdout"), "a") as file:
        file.write(json.dumps(row) + "\n")


def attempt(measure: Callable[[], dict[str, Any]], **about: Any) -> bool:
    """Emits what `measure` gives, or its error, and returns whether it ended well."""
    try:
        emit(**about, **measure())
    except Exception:  # the other rows may still be had
        emit(**about, error=traceback.format_exc(limit=-4)[-1500:])
        return False
    return True
