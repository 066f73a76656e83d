"""Ending a child process when its parent ends, even if the parent is killed outright."""

import os
import threading
import time

import psutil


def end_with_parent(parent_id: int) -> None:
    """Start a thread that exits this process once the process `parent_id` has ended."""
    threading.Thread(target=_wait_then_exit, args=(parent_id,), daemon=True).start()


def _wait_then_exit(parent_id: int) -> None:
    try:
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    finally:
        os._exit(1)
