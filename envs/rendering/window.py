"""The window of the mode `human`, through whichever toolkit Matplotlib finds."""

import logging
import math
import time
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

DPI = 100
NO_WINDOW = (
    'render_mode="human" cannot open a window here, so nothing is shown. It needs a display and a toolkit that '
    'Matplotlib can use, such as tkinter or PyQt6. Without them, use "rgb_array" with RecordVideo, or "ansi".'
)


class Window:
    """Without a display, or once the user has closed it, the episode goes on unseen and at full speed."""

    def __init__(self) -> None:
        self._image: Any = None
        self._due = 0.0
        try:
            with plt.ioff(), plt.rc_context({"toolbar": "None"}):
                self._figure: Any = plt.figure(dpi=DPI)
            self.is_open = self._figure.canvas.required_interactive_framework is not None
        except (ImportError, RuntimeError):  # a toolkit was asked for by name, and cannot start
            self._figure, self.is_open = None, False
        if self.is_open:
            self._figure.canvas.mpl_connect("close_event", lambda _: setattr(self, "is_open", False))
        else:
            self.close()
            logging.getLogger("desalloc_gym").warning(NO_WINDOW)

    def show(self, frames: list[NDArray[np.uint8]], fps: float) -> None:
        picture, canvas = _tiled(frames), self._figure.canvas
        if self._image is None:
            self._figure.set_size_inches(picture.shape[1] / DPI, picture.shape[0] / DPI)
            axes = self._figure.add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._image = axes.imshow(picture)
            canvas.manager.set_window_title("desalloc-gym")
            canvas.manager.show()
        self._image.set_data(picture)
        time.sleep(max(self._due - time.monotonic(), 0.0))
        self._due = time.monotonic() + 1 / fps
        canvas.draw_idle()
        canvas.flush_events()

    def close(self) -> None:
        if self._figure is not None:
            plt.close(self._figure)
        self.is_open = False


def _tiled(frames: list[NDArray[np.uint8]]) -> NDArray[np.uint8]:
    across = math.ceil(math.sqrt(len(frames)))
    frames = frames + [np.full_like(frames[0], 255)] * (-len(frames) % across)
    return np.vstack([np.hstack(frames[first : first + across]) for first in range(0, len(frames), across)])
