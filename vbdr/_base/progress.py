"""The progress bar."""

import threading

from tqdm import tqdm


class Bar(tqdm):
    """tqdm's own lock comes from `multiprocessing`, and making it fixes the start method."""

    monitor_interval = 0


Bar.set_lock(threading.RLock())
