"""The `ui` command: runs MLflow's server until it is told to stop."""

import contextlib
import http.client
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable
from typing import Any

from reserve_opt.tracking import store
from reserve_opt.tracking.faults import masked
from reserve_opt.tracking.ui import HOST, runs_page, server_command

_SECONDS_TO_STOP = 10
_HIDDEN_LINES = ("Registry store URI not provided", "[MLflow] Security middleware enabled")


def serve(port: int) -> int:
    """Run the server on this machine's loopback address, and return the command's exit code."""
    if (uri := store.chosen_uri() or "").startswith(("http://", "https://")):
        print(f"MLFLOW_TRACKING_URI names a server that has its own UI: open {masked(uri)}")
        return 0
    command, environment = server_command(port)
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(signal.Signals[name]) != signal.SIG_IGN:
            signal.signal(signal.Signals[name], signal.default_int_handler)
    print("Starting MLflow.", file=sys.stderr)
    # In a group of its own, so that it can be stopped together with its workers.
    server = subprocess.Popen(
        command,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        start_new_session=True,
    )
    relay = threading.Thread(target=_relay, args=[server.stdout], daemon=True)
    try:
        relay.start()
        _announce(server, port)
        code = server.wait()
    except KeyboardInterrupt:
        return 0
    finally:
        _stop(server)
    relay.join(_SECONDS_TO_STOP)
    print(f"Error: MLflow's server ended with code {code}. See above for why.", file=sys.stderr)
    return 1


def _announce(server: "subprocess.Popen[str]", port: int) -> None:
    """Wait until the server answers, and print a link to each experiment."""
    while (experiments := _experiments(port)) is None:
        if server.poll() is not None:
            return
        time.sleep(0.2)
    address = f"http://{HOST}:{port}"
    lines = [f"MLflow is at {address} (Ctrl-C stops it)"]
    lines += [
        f"  {each['name']}: {address}{runs_page(each)}"
        for each in experiments
        if each["experiment_id"] != "0"  # MLflow's own "Default".
    ]
    print("\n".join(lines), flush=True)


def _experiments(port: int) -> list[dict[str, Any]] | None:
    """Return the newest experiments, or None until the server answers."""
    try:
        with contextlib.closing(http.client.HTTPConnection(HOST, port, timeout=30)) as connection:
            connection.request("GET", "/api/2.0/mlflow/experiments/search?max_results=10")
            answer = connection.getresponse()
            return json.load(answer).get("experiments", []) if answer.status == 200 else []
    except (OSError, http.client.HTTPException):
        return None


def _relay(lines: Iterable[str]) -> None:
    for line in lines:
        if not line.startswith(_HIDDEN_LINES):
            print(masked(line), end="", file=sys.stderr)


def _stop(server: "subprocess.Popen[str]") -> None:
    """Ask the server to stop. Kill its group after that, a timeout or a second Ctrl-C."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(server.pid)], capture_output=True)
        return
    with contextlib.suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
        server.terminate()
        server.wait(_SECONDS_TO_STOP)
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(server.pid, signal.SIGKILL)
    server.wait()
