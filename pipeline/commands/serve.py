"""``serve``: answer requests over HTTP, until the process is stopped."""

import ipaddress
import logging
import signal
import socket
import threading
from argparse import Namespace
from contextlib import ExitStack

from pipeline.errors import NOTICE, InputError
from pipeline.runtime.clock import STATUS
from pipeline.runtime.parallel import available_cores

log = logging.getLogger(__name__)


def run(args: Namespace) -> None:
    """Load the model, and only then listen. Ctrl-C and SIGTERM let the requests in hand finish."""
    try:
        import uvicorn

        from pipeline.serve import Served, create_app
    except ModuleNotFoundError as error:
        raise InputError(f"serve needs {error.name}: pip install 'hierle[serve]'") from None
    served = Served(args.model)
    app = create_app(served, args.workers or available_cores())
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False, timeout_graceful_shutdown=30))
    stop = threading.Event()
    with _listening(args.host, args.port) as listener, ExitStack() as stack:
        host, port = listener.getsockname()[:2]
        if not ipaddress.ip_address(host).is_loopback:
            log.log(NOTICE, "there is no authentication or encryption: anyone who can reach %s can use the model", host)
        address = f"[{host}]" if ":" in host else host
        log.log(STATUS, "serving the model %s at http://%s:%d", served.present.model_id, address, port)
        threading.Thread(target=served.watch, args=[stop], daemon=True).start()
        stack.callback(stop.set)
        # uvicorn raises the signal again once it has stopped. For a server that is no failure.
        for each in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, each, signal.signal(each, server.handle_exit))
        server.run([listener])


def _listening(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError) as error:
        raise InputError(f"cannot listen at {host}, port {port} ({error}): choose another --host or --port") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer waits 40 ms for an acknowledgement
    return listener
