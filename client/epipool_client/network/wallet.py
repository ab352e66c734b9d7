"""Getting and spending anonymous tokens, for a server that asks for them."""

import hashlib

from epipool_client.log.state import HeldToken, Wallet
from epipool_client.network import tokens
from epipool_client.network.api import JSON, SIGNATURE, Api, Setback
from epipool_models.protocol.tokens import DAYS_AHEAD, TOKEN_HEADER, Purpose

Unanswered = dict[tuple[str, int], tokens.TokenRequest]


def enrol(wallet: Wallet, api: Api, code: str | None, proof: str | None) -> None:
    api.call("/v1/devices", tokens.enrolment(wallet.credential, code, proof), JSON)
    wallet.enrolled = True


def _fetch(
    wallet: Wallet, api: Api, pool: str, day: int, unanswered: Unanswered
) -> list[tokens.Token]:
    if (pool, day) not in unanswered:
        allowance = api.allowance(pool, day)
        unanswered[pool, day] = tokens.TokenRequest(
            wallet.credential, day, allowance.body, allowance.headers.get(SIGNATURE), api.server_key
        )
    try:
        reply = api.call_twice("/v1/tokens", unanswered[pool, day].body, JSON).body
    except Setback as setback:
        if setback.code != "already_issued":
            raise
        del unanswered[pool, day]
        return []
    return unanswered.pop((pool, day)).finish(reply)


def refill(wallet: Wallet, api: Api, pool: str, today: int, unanswered: Unanswered) -> None:
    if not wallet.enrolled:
        raise Setback("this server takes writes only from enrolled devices: call enrol()")
    wallet.tokens = [token for token in wallet.tokens if token.day >= today - 1]
    wallet.fetched_days = [day for day in wallet.fetched_days if day >= today - 1]
    for day in range(today, today + DAYS_AHEAD + 1):
        if day not in wallet.fetched_days:
            fetched = _fetch(wallet, api, pool, day, unanswered)
            wallet.tokens += [HeldToken(t.purpose, t.day, t.nonce, t.output) for t in fetched]
            wallet.fetched_days.append(day)


def pay(
    wallet: Wallet, purpose: Purpose, today: int, body: bytes, reserve: int = 0
) -> dict[str, str]:
    """The header for `body`. A retry shows the same token, and so costs nothing.

    Up to `reserve` tokens are kept back, though never the day's first.
    """
    digest = hashlib.sha256(body).digest()
    todays = [held for held in wallet.tokens if (held.purpose, held.day) == (purpose, today)]
    for paid_for in (digest, None):
        for held in todays[: None if paid_for else max(len(todays) - reserve, 1)]:
            if held.paid_for == paid_for:
                held.paid_for = digest
                token = tokens.Token(purpose, today, held.nonce, held.output)
                return {TOKEN_HEADER: token.header(body)}
    raise Setback(f"no token is left for {purpose} today; they wait for tomorrow")
