"""Counts a block's message as its groups would send it, each by itself, which is how channels count."""

from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from actors.directory import Directory
from actors.fields import to_plain
from actors.messages import Envelope, decode, encode_record, role_of
from actors.party import COORDINATOR, GroupParty


class AgentSizes:
    """Each pair's message has the header, its own row of an array by pair, and its own links' values."""

    def __init__(self, group: GroupParty, directory: Directory):
        self._group = group
        self._directory = directory
        self._known: dict[tuple[str, str, str, int], tuple[int, int]] = {}

    def of(self, envelope: Envelope) -> tuple[int, int]:
        """The number of the pairs' messages, and all their bytes."""
        key = envelope.sender, envelope.receiver, envelope.kind, len(envelope.raw)
        if key not in self._known:
            self._known[key] = self._measured(envelope)
        return self._known[key]

    def _measured(self, envelope: Envelope) -> tuple[int, int]:
        group = self._group
        message = decode(envelope.raw, self._directory.kinds)
        other = envelope.receiver if envelope.sender == group.address else envelope.sender
        pairs = messages = len(group.users)
        link_values = 0
        if message.link_fields:
            uses = self._uses
            if other != COORDINATOR:
                uses = uses[:, np.flatnonzero(np.isin(group.links, self._directory.links[other]))]
            messages = max(len(np.unique(uses.indices)), 1)
            link_values = uses.nnz
        # One pair's message without its links' values, encoded as a channel would.
        body = {name: getattr(message, name) for name in message.fields}
        link_bytes = 0
        for name, values in body.items():
            if name in message.link_fields:
                link_bytes += values.nbytes // max(values.shape[-1], 1) * link_values
                body[name] = values[..., :0]
            elif isinstance(values, np.ndarray) and values.shape[:1] == (pairs,):
                body[name] = values[0]
        rest = len(encode_record(role_of(envelope.sender), 2**31, 1, 1, to_plain(body)))
        return messages, messages * rest + link_bytes

    @cached_property
    def _uses(self) -> csc_array:
        """(pairs, the block's links): whether any route of the pair has the link."""
        block = self._group.block
        route, link = block.incidence.nonzero()
        pair = route // block.routes.shape[1]
        return csc_array(
            (np.ones(len(link), dtype=bool), (pair, link)), shape=(len(block.pairs), len(block.links))
        )
