# From a checkout:
#
#   docker build -f deploy/Dockerfile -t pnpgrid:0.2.0 .
#   docker build -f deploy/Dockerfile --build-arg PART=agent -t pnpgrid-agent:0.2.0 .
#   docker build -f deploy/Dockerfile --build-arg PART=solver -t pnpgrid-agent:0.2.0-solver .
#
# The first runs anything: the broker, the plant, an agent or an operator. The second runs an agent
# with the explicit design, and the third also one with the LMI.
#
# BASE is Debian 12 or later, or a derivative whose python3 is 3.11 or later.
ARG BASE=debian:bookworm-slim
# Instead of SOURCE, an image that was built from this file, to take pnpgrid from.
ARG ORIGIN=${BASE}

FROM ${ORIGIN} AS origin
USER root
RUN mkdir -p /opt/pnpgrid/wheel

FROM ${BASE} AS system
# /data is no home folder, which Debian 13 would close to the other users that Compose runs as.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3 \
 && rm -rf /var/lib/apt/lists/* \
 && groupadd --gid 10001 pnpgrid \
 && useradd --uid 10001 --gid 10001 --home-dir /data --no-create-home pnpgrid \
 && install -d -m 1777 /data

FROM system AS build
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    ca-certificates git python3-venv \
 && python3 -m venv /opt/pnpgrid
COPY --from=origin /opt/pnpgrid/wheel /opt/pnpgrid/wheel
# The checkout that is the build context, a wheel in the context, or a git+https:// URL.
ARG SOURCE=.
COPY . /source
# A path is given to pip in full, so that it is never taken for the name of a package.
RUN case "$SOURCE" in git+*) ;; *) SOURCE="/source/$SOURCE" ;; esac \
 && { [ -n "$(ls /opt/pnpgrid/wheel)" ] \
    || /opt/pnpgrid/bin/pip wheel --no-cache-dir --no-deps -w /opt/pnpgrid/wheel "$SOURCE"; }
ARG PART=all
# msgpack has no wheel for 32-bit ARM, and there needs no compiler if it is told so.
RUN cd /opt/pnpgrid \
 && bin/pip install --no-cache-dir --no-deps wheel/*.whl \
 && bin/python -m pnpgrid.lab.requirements "$PART" > /tmp/requirements \
 && PIP_ONLY_BINARY=$([ "$PART" = agent ] || echo :all:) MSGPACK_PUREPYTHON=1 \
    bin/pip install --no-cache-dir --prefer-binary --no-warn-conflicts -r /tmp/requirements

FROM system
ARG PART=all
RUN [ "$PART" != all ] || { apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends mosquitto \
 && rm -rf /var/lib/apt/lists/*; }
COPY --from=build /opt/pnpgrid /opt/pnpgrid
# /tmp is writable whichever user runs the container, and also when its root is read-only.
ENV PATH=/opt/pnpgrid/bin:/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 MPLCONFIGDIR=/tmp/matplotlib
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["pnpgrid"]
CMD ["--help"]
