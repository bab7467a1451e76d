"""The compact encoding of what goes over the air under a technology: fixed records, little-endian.

Half precision does no harm. The operator knows the rounded offer that a user answered, and moves the answer
from there to the exact one.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints

_LARGEST = float(np.finfo(np.float16).max)


class Answers(NamedTuple):
    """What some users say, each in each view."""

    shares: Floats  # (users, views, routes)
    by_money: Floats  # (users, views): the weight of scaled money in its utility, which is 1 under logit
    by_time: Floats  # and that of scaled time, which is beta under logit


@cache
def offer_record(views: int, routes: int) -> np.dtype:
    """A pair's part of a broadcast. One bit follows for each of its users: whether the RSU has heard it."""
    return np.dtype(
        [("pair", "<u4"), ("serial", "u1"), ("offer", "<f2", (routes,)), ("time", "<f2", (views, routes))]
    )


@cache
def answer_record(views: int, routes: int) -> np.dtype:
    """`serial` is that of the offer which is answered."""
    body = [("shares", "<f2", (views, routes)), ("by_money", "<f2", (views,)), ("by_time", "<f4", (views,))]
    return np.dtype([("user", "<u4"), ("pair", "<u4"), ("serial", "u1"), *body])


def encode_offers(pairs: Ints, serial: int, offer: Floats, time: Floats) -> bytes:
    """`time` is (views, pairs, routes)."""
    records = np.empty(len(pairs), offer_record(len(time), offer.shape[1]))
    records["pair"], records["serial"] = pairs, serial % 256
    records["offer"], records["time"] = (
        np.clip(its, -_LARGEST, _LARGEST) for its in (offer, time.swapaxes(0, 1))
    )
    return records.tobytes()


def decode_offers(raw: bytes, views: int, routes: int) -> tuple[Floats, Floats]:
    records = np.frombuffer(raw, offer_record(views, routes))
    return records["offer"].astype(float), records["time"].astype(float).swapaxes(0, 1)


def encode_answers(users: Ints, pairs: Ints, serial: int, answers: Answers) -> bytes:
    records = np.empty(len(users), answer_record(*answers.shares.shape[1:]))
    records["user"], records["pair"], records["serial"] = users, pairs, serial % 256
    for name, values in answers._asdict().items():
        records[name] = values
    return records.tobytes()


def decode_answers(raw: bytes, views: int, routes: int) -> Answers:
    records = np.frombuffer(raw, answer_record(views, routes))
    return Answers(*(records[name].astype(float) for name in Answers._fields))
