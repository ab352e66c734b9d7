"""The current model and those before it. Reading one loads no family."""

import json
from functools import lru_cache
from typing import Any

from epipool_models.families.model import Model
from epipool_models.families.registry import ModelError
from epipool_server.store import names
from epipool_server.store.redis.calls import Script, as_dict
from epipool_server.store.redis.connection import Connection

_SET = Script(
    """
    if redis.call('HGET', KEYS[1], 'model_number') ~= ARGV[1] then return 0 end
    local number = redis.call('HINCRBY', KEYS[1], 'model_number', 1)
    redis.call('HSET', KEYS[1], 'model', ARGV[2])
    redis.call('HSET', KEYS[2], number, ARGV[2])
    return number
    """
)


def encode_model(model: Model) -> bytes:
    """Loads the model's families, so the web process never calls it."""
    return json.dumps(model.to_json(), allow_nan=False).encode()


@lru_cache(maxsize=8)
def decode_model(data: bytes) -> Model:
    return Model.from_json(json.loads(data))


class Models:
    """Models are numbered from 1. Going back to an old one gives it a new number."""

    def __init__(self, redis: Connection) -> None:
        self._redis = redis

    def numbered(self) -> tuple[int, Model]:
        number, data = self._redis.read("HMGET", names.CONTROL, "model_number", "model")
        return int(number), decode_model(data)

    def current(self) -> Model:
        return self.numbered()[1]

    def previous(self) -> Model | None:
        data = self._redis.read("HGET", names.MODELS, self.numbered()[0] - 1)
        return decode_model(data) if data else None

    def history(self) -> dict[int, dict[str, Any]]:
        """Every model as `Model.to_json` gave it, oldest first."""
        held = as_dict(self._redis.read("HGETALL", names.MODELS))
        return dict(sorted((int(number), json.loads(data)) for number, data in held.items()))

    def set(self, model: Model) -> int:
        """Use `model` from the next round on, and return its number. The sums are untouched."""
        data = encode_model(model)
        while True:
            number, held = self._redis.read("HMGET", names.CONTROL, "model_number", "model")
            if json.loads(held) == json.loads(data):
                return int(number)
            layout = decode_model(held).layout
            if layout.fingerprint not in model.layout.lineage:
                raise ModelError(
                    "a running pool keeps its time step, spans and kinds of test, and can only add "
                    f"kinds at the end: it has {layout.to_json()}, the model has "
                    f"{model.layout.to_json()}"
                )
            if changed := self._redis.write(_SET([names.CONTROL, names.MODELS], number, data)):
                return int(changed)
