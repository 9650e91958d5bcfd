# From the top of the repository: docker build -f deploy/Dockerfile -t ptrstream .
FROM python:3.14-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY ptrstream ptrstream
COPY simulators simulators
RUN python -m venv /opt/ptrstream && /opt/ptrstream/bin/pip install --no-cache-dir .

FROM python:3.14-slim
COPY --from=build /opt/ptrstream /opt/ptrstream
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data ptrstream \
    && install -d -o ptrstream -g ptrstream /data
# Kernels are compiled for the CPU that they run on, so they are kept in the volume and not in the image.
ENV PATH=/opt/ptrstream/bin:$PATH NUMBA_CACHE_DIR=/data/cache
USER 10001:10001
VOLUME /data
WORKDIR /config
HEALTHCHECK --interval=60s --timeout=30s --start-period=300s CMD ["ptrstream", "status", "/config/ptrstream.toml"]
ENTRYPOINT ["ptrstream"]
CMD ["run", "/config/ptrstream.toml"]
