"""An episode as an animation of bounded length."""

import io
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

from desalloc_gym.envs.rendering.history import AfterStep, History
from desalloc_gym.envs.rendering.renderer import FPS
from desalloc_gym.util import limits
from desalloc_gym.util.errors import require
from desalloc_gym.util.files import atomic_write

COLOURS = 48  # of a GIF
LAST_SECONDS = 2  # for which a GIF's last frame stays


class Film:
    """Takes a frame in each of `frames` equal parts of the horizon, from the environment that `follow` is given.

    That has the mode `rgb_array`, and is followed by `history` already.
    """

    def __init__(self, path: Path, history: History, frames: int) -> None:
        if not 1 <= frames <= limits.FRAMES:
            raise ValueError(f"an animation has from 1 to {limits.FRAMES:,} frames, not {frames:,}")
        self._video = path.suffix.lower() == ".mp4"
        if self._video:
            require("video", ["imageio_ffmpeg"], "a .gif can be saved as it is, but an .mp4 needs FFmpeg")
        self._path, self._history, self._parts, self._part = path, history, frames, 0
        self._frames: list[bytes] = []  # as PNG, which takes a thirtieth of the memory

    def follow(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        return AfterStep(env, self.add)

    def add(self, env: gym.Env[Any, Any], last: bool) -> None:
        part = int(self._history.progress * self._parts + 1e-9)
        if last or self._part < part < self._parts:
            frame: Any = env.render()
            Image.fromarray(frame).save(stored := io.BytesIO(), "png", compress_level=1)
            self._frames.append(stored.getvalue())
            self._part = part

    def save(self) -> None:
        with atomic_write(self._path) as draft:
            (self._save_video if self._video else self._save_gif)(draft)

    def _pictures(self) -> Iterator[Image.Image]:
        return (Image.open(io.BytesIO(frame)) for frame in self._frames)

    def _save_gif(self, path: Path) -> None:
        """With one palette and no dithering, only what changes between frames is stored."""
        palette, nearest = _palette(self._pictures())

        def indexed(picture: Image.Image) -> Image.Image:
            frame = Image.fromarray(nearest[tuple(np.asarray(picture).transpose(2, 0, 1))])
            frame.putpalette(palette)
            return frame

        frames = map(indexed, self._pictures())
        durations = [1000 // FPS] * (len(self._frames) - 1) + [1000 * LAST_SECONDS]
        next(frames).save(path, save_all=True, append_images=frames, duration=durations, loop=0)

    def _save_video(self, path: Path) -> None:
        import imageio_ffmpeg

        size = next(self._pictures()).size
        encoder = imageio_ffmpeg.write_frames(str(path.absolute()), size, fps=FPS, quality=7)
        encoder.send(None)
        for picture in self._pictures():
            encoder.send(picture.tobytes())
        encoder.close()


def _palette(pictures: Iterator[Image.Image]) -> tuple[list[int], Any]:
    """A palette of the pictures' own colours, and by red, green and blue the nearest of them to each colour in use.

    Pillow's quantizers average colours, which turns the white paper grey.
    """
    pixels = Counter[Any]()
    for picture in pictures:
        pixels.update({colour: count for count, colour in picture.getcolors(picture.width * picture.height) or ()})
    colours, weights = np.array(list(pixels)), np.array(list(pixels.values()))
    chosen, distances = [], [np.full(len(colours), 1e6)]
    for _ in range(min(COLOURS, len(colours))):  # each time, the colour that is worst served so far
        chosen.append(colours[np.argmax(weights * np.min(distances, axis=0))])
        distances.append(((colours - chosen[-1]) ** 2).sum(axis=1))
    nearest = np.zeros((256, 256, 256), np.uint8)
    nearest[tuple(colours.T)] = np.argmin(distances[1:], axis=0)
    return np.ravel(chosen).tolist(), nearest
