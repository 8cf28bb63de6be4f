# One image for the broker, the plant, the agents and the operator. From a checkout:
#
#   docker build -f deploy/Dockerfile -t pnpgrid:0.1.0 .
#
# BASE is Debian 12 or later, or a derivative whose python3 is 3.11 or later.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS system
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends mosquitto python3 \
 && rm -rf /var/lib/apt/lists/* \
 && groupadd --gid 10001 pnpgrid \
 && useradd --uid 10001 --gid 10001 --home-dir /data --create-home pnpgrid

FROM system AS build
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    ca-certificates git python3-venv
# The checkout that is the build context, a wheel in the context, or a git+https:// URL.
ARG SOURCE=.
COPY . /source
WORKDIR /source
# A path is given to pip in full, so that it is never taken for the name of a package.
RUN case "$SOURCE" in git+*) ;; *) SOURCE="/source/$SOURCE" ;; esac \
 && python3 -m venv /opt/pnpgrid \
 && /opt/pnpgrid/bin/pip install --no-cache-dir --only-binary=:all: "$SOURCE"

FROM system
COPY --from=build /opt/pnpgrid /opt/pnpgrid
# /tmp is writable whichever user runs the container, and also when its root is read-only.
ENV PATH=/opt/pnpgrid/bin:/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 MPLCONFIGDIR=/tmp/matplotlib
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["pnpgrid"]
CMD ["--help"]
