"""Which daily keys are worth publishing, and what readers assume of those that are not."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epipool_client.inference.beliefs import update
from epipool_client.inference.logs import Log, Logs
from epipool_client.inference.messages import Inbox, transmission_probability
from epipool_models.curves import Curves, Floats

# Bad news comes at once, and good news a little each day. Were both held to one threshold,
# published keys would stay too gloomy, and the asymptomatic share would rise (docs/validation.md).
REVISION_SHARE = 0.03


class QuietPayloads(NamedTuple):
    """For each of the last `steps` steps, oldest first, what an unpublished key stands for.

    They hold nothing that the reader said, so their echo is 1.
    """

    infectious: Floats
    day_ratio: Floats


def quiet_payloads(
    curves: Curves, steps: int, multiple: float, shape: ArrayLike = 1.0
) -> QuietPayloads:
    """The payloads of a phone with no news, exposed at `multiple` times the background rate.

    They are the prior on a contact of whom nothing is known (Tang 2020, section 3).
    `shape` scales that by the age of the step. The payloads then depend on a key's age alone.
    Silence is evidence: the longer it lasts after a meeting, the
    less likely that meeting transmitted.
    """
    lead = len(curves.incubation) + max(curves.shedding_first_step + len(curves.shedding), 0)
    by_age = np.atleast_1d(shape)
    ages = np.minimum(np.arange(lead + steps)[::-1], len(by_age) - 1)
    logs = Logs.of([Log(lead + steps, background=multiple * by_age[ages], testing=1.0)])
    beliefs = update(logs, curves, Inbox.silent(logs))
    return QuietPayloads(beliefs.infectious[0, lead:], beliefs.day_ratio[0, lead:])


def _divergence(fresh: Floats, held: Floats) -> Floats:
    fresh, held = np.clip([fresh, held], 1e-15, 1 - 1e-15)
    return np.asarray(fresh * np.log(fresh / held) + (1 - fresh) * np.log((1 - fresh) / (1 - held)))


def news(inbox: Inbox, fresh: tuple[Floats, Floats], held: tuple[Floats, Floats]) -> Floats:
    """For each contact, in nats, how much publishing would change the reader's beliefs.

    It takes the place of the information content in Tang (2020), section 4.1.
    `fresh` and `held` are the (forward, backward) messages that the reader would have after and
    has now. Good news counts like bad: publishing only bad news biases what is learnt.
    """
    outward = [transmission_probability(forward, inbox.backward) for forward, _ in (fresh, held)]
    inward = [transmission_probability(inbox.forward, backward) for _, backward in (fresh, held)]
    return _divergence(*outward) + _divergence(*inward)


def worth_publishing(nats: ArrayLike, published: ArrayLike, threshold: float) -> NDArray[np.bool_]:
    """For each key, from its contacts' summed news and whether it is on the board already."""
    return np.asarray(np.greater(nats, threshold * np.where(published, REVISION_SHARE, 1)))
