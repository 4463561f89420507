# Build from the repository's root: docker build -f docker/Dockerfile -t todpack .
FROM python:3.12-slim

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src && rm -r /src
RUN useradd --uid 10001 todpack && install -d -o todpack /var/lib/todpack

USER 10001
WORKDIR /var/lib/todpack
# Kernels are compiled for the host's processor, so they are cached on the volume, not in the image.
ENV NUMBA_CACHE_DIR=/var/lib/todpack/kernels
VOLUME /var/lib/todpack
ENTRYPOINT ["todpack"]
CMD ["--help"]
