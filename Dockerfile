FROM python:3.11-slim-bookworm

# PyMC compiles each model when the worker first meets it.
# Debian removes superseded versions, so a pinned one would stop installing.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 epipool \
    && install -d -m 700 -o epipool -g epipool /data

COPY . /src
RUN pip install --no-cache-dir --constraint /src/requirements.lock /src

# Listening on every address needs EPIPOOL_TOKENS and EPIPOOL_OPERATOR_SECRET.
ENV EPIPOOL_DATA_DIR=/data EPIPOOL_HOST=0.0.0.0 EPIPOOL_PORT=8000
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000

# Not urllib, which would ask HTTP_PROXY for this container's loopback.
HEALTHCHECK --start-period=30s CMD ["python", "-c", "import os, urllib3; assert urllib3.request('GET', f'http://127.0.0.1:{os.environ[\"EPIPOOL_PORT\"]}/healthz', timeout=5).status == 200"]

ENTRYPOINT ["epipool"]
CMD ["serve"]
