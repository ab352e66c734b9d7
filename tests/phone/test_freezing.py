"""After a change in the disease, a phone leaves its old evidence as it was expanded."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from tests.phone.helpers import fall_ill, sent
from tests.support.world import KnownDisease, world


@dataclass
class Changing(KnownDisease):
    frozen: bool = False

    def refit(self, *arguments, **named):
        found = super().refit(*arguments, **named)
        return replace(found, publication=replace(found.publication, frozen=self.frozen))


@pytest.mark.parametrize("frozen", [True, False])
def test_new_curves_change_what_the_pool_holds_only_if_nothing_is_frozen(frozen):
    with world(refitter=(refitter := Changing())) as town:
        phone = town.phone()
        town.next_day(3)
        fall_ill(phone)
        town.sync(phone)
        before = sent(phone)
        refitter.frozen, refitter.habits = frozen, {"asymptomatic_share": 0.6}
        town.service.run_round()
        assert town.sync(phone)[0].messages_sent == 1
        assert (sent(phone) == before) == frozen

        # New evidence still counts, and a withdrawal still takes everything.
        town.next_day()
        phone.record_test("pcr", False)
        town.sync(phone)
        assert np.abs((sent(phone) - before).linear).max() > 0.1
        assert phone.withdraw().withdrawn
        assert not town.service.pooled()
