"""What the JSON bodies of requests have in common."""

import base64
import math
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

VERSION = 1

Day = Annotated[int, Field(ge=0, lt=2**31, description="UTC days since 1970")]


def exactly(size: int) -> tuple[Any, Any]:
    """Annotations for `size` bytes in standard base64."""

    def decode(text: object) -> bytes:
        if not isinstance(text, str):
            raise ValueError("must be base64 text")
        data = base64.b64decode(text, validate=True)
        if len(data) != size:
            raise ValueError(f"must be {size} bytes, got {len(data)}")
        return data

    letters = math.ceil(size * 4 / 3)
    pattern = f"^[A-Za-z0-9+/]{{{letters}}}{'=' * (-letters % 4)}$"
    schema = {"type": "string", "pattern": pattern, "description": f"{size} bytes, in base64"}
    return BeforeValidator(decode), WithJsonSchema(schema)


class Strict(BaseModel):
    model_config = ConfigDict(strict=True, defer_build=True)


class Versioned(Strict):
    version: Annotated[int, Field(ge=VERSION, le=VERSION)]
