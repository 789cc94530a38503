"""Runs the radios' instances of a block by hand, and passes their exchanges between them."""

from collections import defaultdict, deque

from rxpipe import Exchange


def in_lockstep(generators):
    """Takes each radio's generator. Returns each one's messages, and the scalars that crossed between them."""
    mail, messages, scalars = defaultdict(deque), [[] for _ in generators], 0
    waiting = dict.fromkeys(range(len(generators)))
    while waiting:
        ready = [r for r, asked in waiting.items() if not asked or all(mail[other, r] for other in asked.expect)]
        assert ready, "the radios wait for each other"
        for radio in ready:
            asked = waiting.pop(radio)
            try:
                item = generators[radio].send(asked and {other: mail[other, radio].popleft() for other in asked.expect})
            except StopIteration:
                continue
            waiting[radio] = item if isinstance(item, Exchange) else None
            if not waiting[radio]:
                messages[radio].append(item)
            for other, values in item.send.items() if waiting[radio] else ():
                mail[radio, other].append(values)
                scalars += values.size
    assert not any(mail.values()), "something was sent that nobody expected"
    return messages, scalars
