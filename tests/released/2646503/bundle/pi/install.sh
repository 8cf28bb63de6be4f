#!/bin/sh
# Installs pnpgrid on Raspberry Pi OS or Debian, 12 or later, and runs agents as services.
set -eu

PREFIX=/opt/pnpgrid
SETTINGS=/etc/pnpgrid
UNIT=pnpgrid-agent@.service
here=$(dirname -- "$0")

usage() {
    cat <<END
usage: sudo $0 [--all] SOURCE AGENT...

  --all   install every command, not only what these agents need
  SOURCE  a checkout of pnpgrid, its wheel, or a git+https:// URL
  AGENT   an agent's folder from \`pnpgrid bundle\`, such as agents/1

Running it again upgrades $PREFIX, and replaces each AGENT's copy in $SETTINGS.
END
}

refuse() {
    printf 'install.sh: %s\n' "$1" >&2
    exit 2
}

instance_of() {
    basename -- "$(realpath -- "$1")"
}

check_source() {
    case $1 in
        git+*) ;;
        *.whl) [ -f "$1" ] || refuse "there is no wheel $1" ;;
        *) grep -qsx 'name = "pnpgrid"' -- "$1/pyproject.toml" ||
            refuse "$1 is not a checkout of pnpgrid, a wheel or a git+https:// URL" ;;
    esac
}

check_agent() {
    [ -f "$1/agent.args" ] || refuse "$1 is not an agent's folder: it has no agent.args"
    case $(instance_of "$1") in
        *[!a-z0-9-]*) refuse "$1 names a service, so use only a to z, digits and - in its name" ;;
    esac
}

check_machine() {
    [ -f "$here/$UNIT" ] || refuse "$UNIT must be beside this script"
    command -v apt-get >/dev/null || refuse "this needs Raspberry Pi OS, Debian or a derivative"
    [ "$(id -u)" = 0 ] || refuse "run it as root, with sudo"
}

install_program() {
    packages="ca-certificates python3-venv"
    case $1 in git+*) packages="$packages git" ;; esac
    # shellcheck disable=SC2086 # a list of words
    if [ "$(dpkg -s $packages 2>&1 | grep -c '^Status: install ok')" != "$(echo $packages | wc -w)" ]
    then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages
    fi
    /usr/bin/python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        refuse "this needs Python 3.11 or later, as in Raspberry Pi OS 12 (bookworm)"
    fresh=no
    pip --version >/dev/null 2>&1 || fresh=yes # as also after an upgrade of Python
    [ "$fresh" = no ] || /usr/bin/python3 -m venv "$PREFIX"

    case $1 in
        git+*) origin=$1 ;;
        *.whl) origin=$(realpath -- "$1") ;;
        *)  # Built in a copy, so that root leaves no files in the checkout.
            origin=$scratch/source
            mkdir "$origin"
            (cd -- "$1" && cp -R agents bus deploy lab plant README.md pyproject.toml "$origin") ;;
    esac
    pip wheel --no-deps --wheel-dir "$scratch" "$origin"
    # pip would keep older code that has the same version number.
    pip install --no-deps --force-reinstall "$scratch"/pnpgrid-*.whl
    [ "$fresh" = no ] || pip uninstall --yes setuptools 2>/dev/null # a third of the size
    # msgpack has no wheel for 32-bit ARM, and there needs no compiler if it is told so.
    (export MSGPACK_PUREPYTHON=1 && install_part agent --prefer-binary)
    ln -sf "$PREFIX/bin/pnpgrid" /usr/local/bin/pnpgrid
}

pip() {
    "$PREFIX/bin/python" -I -m pip --quiet --no-cache-dir --disable-pip-version-check "$@"
}

install_part() {
    "$PREFIX/bin/python" -I -m pnpgrid.lab.requirements "$1" >"$scratch/requirements" || return
    pip install "$2" --no-warn-conflicts --requirement "$scratch/requirements"
}

install_needs() {
    part=$("$PREFIX/bin/python" -I -X utf8 -m pnpgrid.lab.bundle.needs "$@")
    [ "$everything" = no ] || part=all
    if [ "$part" != agent ] && ! install_part "$part" --only-binary=:all:; then
        refuse "pip could not install the part \"$part\", which has wheels for 64-bit systems only. \
On 32 bits an agent needs the line --method=explicit in its agent.args, or a controller that \
imports neither NumPy nor another of pnpgrid's dependencies"
    fi
    echo "$PREFIX holds the part \"$part\" of pnpgrid, in $(du -sm "$PREFIX" | cut -f1) MB"
}

install_agent() {
    name=$(instance_of "$1")
    service=pnpgrid-agent@$name.service
    cp -RL -- "$1" "$scratch/agent" # first, since the folder may be the installed one itself
    chown -R pnpgrid:pnpgrid "$scratch/agent"
    chmod -R go-rwx "$scratch/agent"
    rm -rf "${SETTINGS:?}/$name"
    mv "$scratch/agent" "$SETTINGS/$name"
    systemctl --quiet enable "$service"
    if [ -d /run/systemd/system ]; then
        systemctl restart "$service"
        echo "$service is started; follow it with: journalctl -fu $service"
    else
        echo "$service is enabled, and starts at the next boot"
    fi
}

case ${1:-} in -h | --help) usage && exit ;; esac
everything=no
case ${1:-} in --all) everything=yes && shift ;; esac
[ $# -ge 2 ] || { usage >&2 && exit 2; }
source=$1
shift
check_source "$source"
for agent; do check_agent "$agent"; done
check_machine

umask 022
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
install_program "$source"
install_needs "$@"
id pnpgrid >/dev/null 2>&1 ||
    useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin pnpgrid
mkdir -p "$SETTINGS"
install -D -m 644 "$here/$UNIT" "/etc/systemd/system/$UNIT"
[ ! -d /run/systemd/system ] || systemctl daemon-reload
for agent; do install_agent "$agent"; done
