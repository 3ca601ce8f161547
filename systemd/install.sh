#!/usr/bin/env bash
# Installs, upgrades or removes the padgate service on Raspberry Pi OS Bookworm or Trixie.
# Running it again changes only what differs, and never touches settings or recordings.
set -euo pipefail

usage() {
    cat <<'TEXT'
usage: install.sh [--board NAME] [--console] [--operator USER] [--from SOURCE] [--root DIR]
       install.sh --uninstall [--root DIR]

  --board NAME     the profile to start from; needed the first time
  --console        show the console on the box's own screen
  --operator USER  may use the socket; default: whoever ran sudo
  --from SOURCE    a checkout, wheel or git URL for pip; default: this checkout
  --root DIR       install into a mounted image instead of this system
  --uninstall      remove the program and the units; keep settings and recordings
TEXT
}

fail() {
    echo "install.sh: $*" >&2
    exit 1
}

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
board="" console="" uninstall="" root="" source="" operator=${SUDO_USER:-}
while (($#)); do
    case $1 in
        --board | --operator | --from | --root)
            (($# > 1)) || fail "$1 needs a value; see --help"
            case $1 in
                --board) board=$2 ;;
                --operator) operator=$2 ;;
                --from) source=$2 ;;
                --root) root=${2%/} ;;
            esac
            shift
            ;;
        --console) console=yes ;;
        --uninstall) uninstall=yes ;;
        -h | --help) usage && exit ;;
        *) fail "unknown option $1; see --help" ;;
    esac
    shift
done

units=(padgate.service padgate-console.service)
profile=$root/etc/padgate/board.toml

# Runs a command in the target system.
inside() {
    if [[ $root ]]; then chroot "$root" "$@"; else "$@"; fi
}

control() {
    systemctl --quiet ${root:+"--root=$root"} "$@"
}

# Writes standard input to a file of the target system.
put() {
    install -d "$(dirname "$root$1")"
    cat >"$root$1.new"
    chmod 644 "$root$1.new"
    mv "$root$1.new" "$root$1"
}

remove() {
    for unit in "${units[@]}"; do
        [[ -e $root/etc/systemd/system/$unit ]] || continue
        [[ $root ]] || systemctl stop "$unit"
        control disable "$unit"
        rm "$root/etc/systemd/system/$unit"
    done
    [[ $root ]] || systemctl daemon-reload
    rm -rf "$root/opt/padgate"
    rm -f "$root/usr/local/bin/padgate" "$root"/etc/{modules-load.d,sysusers.d,security/limits.d}/padgate.conf
    echo "padgate is removed. /etc/padgate, /var/lib/padgate and the user padgate are kept."
}

check() {
    grep -Eqs '^VERSION_CODENAME="?(bookworm|trixie)' "$root/etc/os-release" ||
        fail "this system is neither Bookworm nor Trixie; install with pip, and copy the units by hand"
    local boards
    boards=$(cd "$here/../boards" && printf '%s ' *.toml | sed 's/\.toml//g; s/ $//')
    [[ -z $board || -f $here/../boards/$board.toml ]] || fail "no board $board; give one of: $boards"
    [[ $board || -e $profile ]] || fail "the first install needs --board; give one of: $boards"
    [[ $source || -f $here/../pyproject.toml ]] || fail "this is no checkout; give --from with a wheel or git URL"
    [[ -z $operator ]] || cut -d: -f1 "$root/etc/passwd" | grep -qxF -- "$operator" ||
        fail "no user $operator; give --operator with a login name"
}

install_program() {
    inside apt-get update -qq
    # lgpio has no wheel for Trixie's Python, so the environment borrows Debian's.
    inside env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq \
        alsa-utils git libportaudio2 python3-lgpio python3-venv
    inside python3 -m venv --system-site-packages /opt/padgate
    local wanted=${source:-$here/..}
    if [[ $root && -e $wanted ]]; then # the image cannot see this system's files
        wanted=$(realpath "$wanted")
        install -d "$root/opt/padgate/source"
        tar -C "$(dirname "$wanted")" --exclude=.venv --exclude=.git -cf - "$(basename "$wanted")" |
            tar -C "$root/opt/padgate/source" -xf -
        wanted=/opt/padgate/source/$(basename "$wanted")
    fi
    inside /opt/padgate/bin/pip install --quiet --prefer-binary "$wanted"
    # pip leaves a package alone whose version number has not changed.
    inside /opt/padgate/bin/pip install --quiet --force-reinstall --no-deps "$wanted"
    rm -rf "$root/opt/padgate/source"
    install -d "$root/usr/local/bin"
    ln -sfn /opt/padgate/bin/padgate "$root/usr/local/bin/padgate"
}

install_service() {
    put /etc/sysusers.d/padgate.conf <<'TEXT'
g audio -
g gpio -
g i2c -
u padgate - "padgate trigger engine" /var/lib/padgate
TEXT
    systemd-sysusers ${root:+"--root=$root"} "$root/etc/sysusers.d/padgate.conf"
    [[ -z $operator ]] || systemd-sysusers ${root:+"--root=$root"} --inline "m $operator padgate"
    put /etc/modules-load.d/padgate.conf <<<i2c-dev
    # The service has limits of its own. These are for benches that an operator starts by hand.
    put /etc/security/limits.d/padgate.conf <<<$'@padgate - rtprio 49\n@padgate - memlock unlimited'
    if [[ ! -e $profile ]]; then
        put /etc/padgate/board.toml <"$here/../boards/$board.toml"
    elif [[ $board ]] && ! cmp -s "$profile" "$here/../boards/$board.toml"; then
        echo "/etc/padgate/board.toml is kept as it is; move it away to start from $board."
    fi
    for unit in "${units[@]}"; do
        put "/etc/systemd/system/$unit" <"$here/$unit"
    done
    control enable padgate.service ${console:+padgate-console.service}
    if [[ -z $root ]]; then
        modprobe i2c-dev || true # after the reboot that config.txt needs, it loads by itself
        systemctl daemon-reload
        systemctl --no-block restart padgate.service ${console:+padgate-console.service}
        systemctl --no-block try-restart padgate-console.service
    fi
    echo "padgate is installed. Log in again, and run: padgate doctor"
}

[[ $root || $EUID == 0 ]] || fail "this changes the system; run it with sudo"
umask 022
if [[ $uninstall ]]; then
    remove
else
    check
    install_program
    install_service
fi
