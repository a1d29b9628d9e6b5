"""A copy of the owner from the moment that the pool started, which forks the later workers.

A fork by the supervisor could come while another thread holds any lock, such as that of `sys.stdout`, and
the new worker would find it held for ever. The server has one thread, and runs none of the program's code.

A request brings two descriptors: the worker's end of its `owner_death` pipe, and a socket on which the server
writes the exit code. The reply is the pid, or minus an errno.
"""

# The plain modules under `os`, `signal` and `socket`, which gevent does not patch.
import _signal  # type: ignore[import-not-found]
import _socket
import array
import atexit
import contextlib
import fcntl
import gc
import os
import pickle
import posix
import signal
from collections.abc import Callable
from multiprocessing import popen_fork, util
from multiprocessing.process import BaseProcess
from typing import Any, NoReturn

from ..._descriptor import Descriptor
from . import owner_death

# Makes the process, not yet started, of the worker with this index.
MakeProcess = Callable[[int, Descriptor], BaseProcess]

# What multiprocessing, too, gives for a process whose exit status is lost.
UNKNOWN_EXITCODE = 255
_REPLY_SECONDS = 30
_MESSAGE_BYTES = 1 << 16


class ServerLost(ConnectionError):
    pass


class ForkServer:
    def __init__(self, make_process: MakeProcess) -> None:
        self._requests, theirs = _socket.socketpair(_socket.AF_UNIX, _socket.SOCK_SEQPACKET)
        owner_death.keep_from_children(self._requests)
        util._flush_std_streams()  # type: ignore[attr-defined]
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())
        try:
            # The program's handlers must never run in the server.
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            self._pid = os.fork()
            if self._pid == 0:
                _Server(theirs, make_process, mask).run()
        except BaseException:
            owner_death.close(self._requests)
            raise
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._requests.settimeout(_REPLY_SECONDS)

    def start(self, process: Any, index: int, workers_end: Descriptor) -> None:
        """As `process.start()`."""
        identity = {name: getattr(process, name) for name in ("_identity", "_name", "_parent_pid")}
        process._Popen = lambda _: self._fork(pickle.dumps((index, identity)), workers_end)
        try:
            process.start()
        finally:
            del process._Popen

    def close(self) -> None:
        """Ends the server. Its workers go on, but their exit codes are lost."""
        owner_death.close(self._requests)
        # The program may have reaped it, and then its pid may be another's.
        with contextlib.suppress(ChildProcessError):
            if os.waitpid(self._pid, os.WNOHANG)[0] == 0:
                with contextlib.suppress(PermissionError):
                    os.kill(self._pid, signal.SIGKILL)
                os.waitpid(self._pid, 0)

    def _fork(self, request: bytes, workers_end: Descriptor) -> "_Child":
        exit_codes, theirs = _socket.socketpair()
        try:
            descriptors = array.array("i", [workers_end.fileno(), theirs.fileno()])
            rights = [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, descriptors)]
            try:
                self._requests.sendmsg([request], rights, _socket.MSG_NOSIGNAL)
                pid = int(self._requests.recv(_MESSAGE_BYTES))
            except (ConnectionError, TimeoutError, ValueError) as error:
                raise ServerLost("the pool's fork server does not answer") from error
            if pid < 0:
                raise OSError(-pid, os.strerror(-pid))
        except BaseException:
            exit_codes.close()
            raise
        finally:
            theirs.close()
        return _Child(pid, exit_codes)


class _Child(popen_fork.Popen):
    """What multiprocessing needs to treat the server's child as one of its own."""

    def __init__(self, pid: int, exit_codes: _socket.socket) -> None:
        self.pid, self.sentinel, self.returncode = pid, exit_codes.fileno(), None
        self.finalizer = util.Finalize(self, exit_codes.close)
        self._exit_codes = exit_codes
        exit_codes.setblocking(True)

    def poll(self, flag: int = os.WNOHANG) -> int | None:
        if self.returncode is None:
            # The code stays in the socket, for any other thread that is looking too.
            flags = _socket.MSG_PEEK | (_socket.MSG_DONTWAIT if flag else 0)
            with contextlib.suppress(BlockingIOError):
                self.returncode = int(self._exit_codes.recv(_MESSAGE_BYTES, flags) or UNKNOWN_EXITCODE)
        return self.returncode


class _Server:
    def __init__(self, requests: _socket.socket, make_process: MakeProcess, mask: set[Any]) -> None:
        self._requests = requests
        self._make_process = make_process
        # For each child, where its exit code goes.
        self._children: dict[int, int] = {}
        # The program's settings, which its workers get back.
        self._mask, self._collects, self._on_sigchld = mask, gc.isenabled(), _signal.getsignal(signal.SIGCHLD)

    def run(self) -> NoReturn:
        try:
            gc.disable()
            _signal.signal(signal.SIGCHLD, _signal.SIG_DFL)
            self._requests.setblocking(False)
            fcntl.fcntl(self._requests, fcntl.F_SETOWN, os.getpid())
            fcntl.fcntl(self._requests, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
            while True:
                self._report_exits()
                try:
                    request, rights, _, _ = self._requests.recvmsg(
                        _MESSAGE_BYTES, _socket.CMSG_SPACE(8), _socket.MSG_CMSG_CLOEXEC
                    )
                except BlockingIOError:
                    signal.sigwait([signal.SIGCHLD, signal.SIGIO])
                    continue
                if not request:
                    break
                self._requests.send(b"%d" % self._fork(request, *array.array("i", rights[0][2])))
        finally:
            os._exit(0)

    def _report_exits(self) -> None:
        while self._children and (ended := posix.waitpid(-1, os.WNOHANG))[0]:
            if (exit_codes := self._children.pop(ended[0], None)) is not None:
                with contextlib.suppress(OSError):
                    posix.write(exit_codes, b"%d" % os.waitstatus_to_exitcode(ended[1]))
                posix.close(exit_codes)

    def _fork(self, request: bytes, workers_end: int, exit_codes: int) -> int:
        try:
            pid = posix.fork()
        except OSError as error:
            posix.close(exit_codes)
            pid = -(error.errno or 1)
        else:
            if pid == 0:
                # It keeps `exit_codes` open, so the owner sees its end even if the server dies first.
                self._become_worker(request, Descriptor(workers_end))
            self._children[pid] = exit_codes
        posix.close(workers_end)
        return pid

    def _become_worker(self, request: bytes, workers_end: Descriptor) -> NoReturn:
        exitcode = 1
        try:
            self._requests.close()
            for descriptor in self._children.values():
                posix.close(descriptor)
            if self._on_sigchld is not None:
                _signal.signal(signal.SIGCHLD, self._on_sigchld)
            signal.pthread_sigmask(signal.SIG_SETMASK, self._mask)
            if self._collects:
                gc.enable()
            atexit._clear()
            atexit.register(util._exit_function)  # type: ignore[attr-defined]
            index, identity = pickle.loads(request)
            process: Any = self._make_process(index, workers_end)
            vars(process).update(identity)
            exitcode = process._bootstrap(parent_sentinel=workers_end.fileno())
            # As multiprocessing's own fork does, in the versions of Python where `_bootstrap` does not.
            if hasattr(popen_fork, "atexit"):
                atexit._run_exitfuncs()
        finally:
            os._exit(exitcode)
