"""Work in the background, where a newer request cancels an older one."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxpop.engine.cores import stop_when


class Latest:
    """`deliver(callback)` must run the callback on the page's own thread."""

    def __init__(
        self, deliver: Callable[[Callable[[], None]], Any], report: Callable[[str], None]
    ) -> None:
        self._deliver, self._report = deliver, report
        self._worker = ThreadPoolExecutor(1, "jaxpop-explorer")
        self._cancelled = threading.Event()

    def cancel(self) -> None:
        self._cancelled.set()

    def request(
        self,
        results: Callable[[], Iterable[Any]],
        show: Callable[[Any], None],
        done: Callable[[], None] = lambda: None,
    ) -> None:
        self.cancel()
        cancelled = self._cancelled = threading.Event()

        def later(action: Callable[..., None], *arguments: Any) -> None:
            self._deliver(lambda: None if cancelled.is_set() else action(*arguments))

        def work() -> None:
            stop_when(cancelled)
            try:
                for result in () if cancelled.is_set() else results():
                    if cancelled.is_set():
                        return
                    later(show, result)
                later(done)
            except Exception as error:  # shown on the page, which stays usable
                later(self._report, str(error))

        self._worker.submit(work)

    def close(self) -> None:
        self.cancel()
        self._worker.shutdown(wait=False)
