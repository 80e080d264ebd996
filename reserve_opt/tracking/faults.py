"""Limits the wait for a faulty MLflow store, and reports its errors without any password."""

import contextlib
import logging
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import unquote

from reserve_opt.files import without_password

_LOGGERS = ("mlflow", "alembic", "urllib3")
_LONGEST_CAUSE = 300


@dataclass(frozen=True)
class Timeouts:
    """Seconds to wait for an answer, and for another process that is creating the store."""

    answer: int
    creation: int
    retries: int


# The short ones apply before a search and after a failed one, when no result would be lost.
SHORT_TIMEOUTS = Timeouts(answer=3, creation=3, retries=0)
LONG_TIMEOUTS = Timeouts(answer=10, creation=60, retries=1)


@contextlib.contextmanager
def mlflow_settings(timeouts: Timeouts) -> Iterator[None]:
    """Inside the block, give MLflow these timeouts and silence it. The user's own settings win."""
    defaults = {
        "MLFLOW_HTTP_REQUEST_TIMEOUT": str(timeouts.answer),
        "MLFLOW_HTTP_REQUEST_MAX_RETRIES": str(timeouts.retries),
        "MLFLOW_HTTP_RESPECT_RETRY_AFTER_HEADER": "false",
        "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",  # The URL would spoil --json.
        "PGCONNECT_TIMEOUT": str(timeouts.answer),
    }
    if not any(name.startswith("MLFLOW_SQLALCHEMYSTORE_") for name in os.environ):
        # Do not pool connections, since an open one would follow a database that is moved away.
        defaults["MLFLOW_SQLALCHEMYSTORE_POOLCLASS"] = "NullPool"
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    import mlflow  # noqa: F401  The import sets its logger's level, so it must come first.

    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    names = () if os.environ.get("MLFLOW_LOGGING_LEVEL") else _LOGGERS
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
        for name in added:
            os.environ.pop(name, None)


def warn_not_logged(error: Exception, remedy: str) -> None:
    message = f"The run was not logged to MLflow: {cause_of(error)}. {remedy}"
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def cause_of(error: BaseException) -> str:
    """Return one line of the innermost error, which MLflow wraps in SQL, URLs and addresses."""
    while inner := error.__cause__ or (None if error.__suppress_context__ else error.__context__):
        if not isinstance(inner, Exception) or inner.__traceback__ is None:
            break
        error = inner
    line = masked(str(error).strip() or repr(error)).splitlines()[0]
    uri = os.environ.get("MLFLOW_TRACKING_URI")
    return line[:_LONGEST_CAUSE].rstrip(".") + (f" (at {masked(uri)})" if uri else "")


def masked(text: str) -> str:
    """Hide the passwords in URLs, and the store's password where an error quotes it alone."""
    if found := re.search(r"://[^/:]*:(.+)@", os.environ.get("MLFLOW_TRACKING_URI", "")):
        for secret in (found[1], unquote(found[1]), *re.split(r"[/?#@]", found[1])):
            if secret:
                text = re.sub(rf"(?<=[:'\"]){re.escape(secret)}(?=[@'\"]|$)", "***", text)
    return without_password(text)
