#!/usr/bin/env bash
# Installs, upgrades or removes the padgate service on Raspberry Pi OS or Debian, Bookworm or Trixie.
# Running it again changes only what differs, and never touches settings or recordings.
set -euo pipefail

usage() {
    cat <<'TEXT'
usage: install.sh [--board NAME] [--console] [--configure | --no-configure]
                  [--operator USER] [--from SOURCE] [--root DIR]
       install.sh --uninstall [--root DIR]

  --board NAME     the profile to start from; needed the first time
  --console        show the console on the box's own screen
  --configure      set config.txt and the card's mixer, with backups; default: ask
  --no-configure   leave both alone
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
board="" console="" configure=ask uninstall="" root="" source="" operator=${SUDO_USER:-}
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
        --configure) configure=yes ;;
        --no-configure) configure=no ;;
        --uninstall) uninstall=yes ;;
        -h | --help) usage && exit ;;
        *) fail "unknown option $1; see --help" ;;
    esac
    shift
done

units=(padgate.service padgate-console.service padgate-mixer.service)
profile=$root/etc/padgate/board.toml
work=/opt/padgate/work
config_txt=$root/boot/firmware/config.txt
block_start="# From padgate's installer" block_end="# End of padgate's lines"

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
    local had_screen=""
    [[ $root ]] || ! systemctl --quiet is-active padgate-console.service || had_screen=yes
    for unit in "${units[@]}"; do
        [[ -e $root/etc/systemd/system/$unit ]] || continue
        [[ $root ]] || systemctl stop "$unit"
        control disable "$unit"
        rm "$root/etc/systemd/system/$unit"
    done
    [[ $root ]] || systemctl daemon-reload
    # The console took the first screen from the login prompt.
    [[ -z $had_screen ]] || systemctl --no-block start getty@tty1.service
    rm -rf "$root/opt/padgate" "$root/run/padgate"
    rm -f "$root/usr/local/bin/padgate" "$root"/etc/{modules-load.d,sysusers.d,security/limits.d}/padgate.conf \
        "$root/etc/udev/rules.d/60-padgate.rules"
    echo "padgate is removed. /etc/padgate, /var/lib/padgate, the user padgate, config.txt and the mixer are kept."
}

check() {
    grep -Eqs '^VERSION_CODENAME="?(bookworm|trixie)' "$root/etc/os-release" ||
        fail "this system is neither Bookworm nor Trixie; install with pip, and copy the units by hand"
    # Not uname: a 32-bit Raspberry Pi OS runs a 64-bit kernel.
    [[ $(inside getconf LONG_BIT) != 32 ]] ||
        fail "this system is 32-bit, and padgate's libraries exist only for 64; install a 64-bit Raspberry Pi OS"
    local boards
    boards=$(cd "$here/../boards" && printf '%s ' *.toml | sed 's/\.toml//g; s/ $//')
    [[ -z $board || -f $here/../boards/$board.toml ]] || fail "no board $board; give one of: $boards"
    [[ $board || -e $profile ]] || fail "the first install needs --board; give one of: $boards"
    [[ $source || -f $here/../pyproject.toml ]] || fail "this is no checkout; give --from with a wheel or git URL"
    [[ -z $operator ]] || cut -d: -f1 "$root/etc/passwd" | grep -qxF -- "$operator" ||
        fail "no user $operator; give --operator with a login name"
}

apt_install() {
    inside env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

# Every library gets its version from the lock file, also those that only build another. Temporary files go to
# the disk, since /tmp may be in memory. With PYPI, lgpio builds its own C library.
pip() {
    inside env PIP_{,BUILD_}CONSTRAINT=$work/requirements.lock TMPDIR=$work PYPI=1 \
        /opt/padgate/bin/pip --disable-pip-version-check "$@"
}

# Raspberry Pi OS has lgpio as a package. Debian has none, and PyPI has no wheel for Trixie's Python.
install_lgpio() {
    if [[ $(inside apt-cache madison python3-lgpio) ]]; then
        apt_install python3-lgpio
    elif ! pip install --quiet --only-binary=:all: lgpio 2>/dev/null; then
        echo "Compiling lgpio."
        apt_install swig
        pip install --quiet lgpio
    fi
}

# A small Pi has no memory to compile beside a running box. It runs again afterwards, even if the install fails.
pause_service() {
    local unit
    running=()
    for unit in padgate.service padgate-console.service; do
        ! systemctl --quiet is-active "$unit" || running+=("$unit")
    done
    ((${#running[@]})) || return 0
    trap 'systemctl --no-block start "${running[@]}"' EXIT
    systemctl stop "${running[@]}"
}

install_program() {
    echo "Installing system packages."
    inside apt-get update -qq
    apt_install acl alsa-utils ca-certificates gcc git libc6-dev libportaudio2 python3-dev python3-venv
    inside python3 -m venv --system-site-packages /opt/padgate
    rm -rf "$root$work"
    install -D -t "$root$work" "$here/../requirements.lock"
    install_lgpio
    echo "Compiling padgate and installing its libraries; this takes some minutes."
    local wanted=${source:-$here/..} wheel
    if [[ $root && -e $wanted ]]; then # the image cannot see this system's files
        wanted=$(realpath "$wanted")
        tar -C "$(dirname "$wanted")" --exclude=.venv --exclude=.git --exclude='.*_cache' --exclude=_compiled --exclude=build \
            -cf - "$(basename "$wanted")" | tar -C "$root$work" -xf -
        wanted=$work/$(basename "$wanted")
    fi
    pip wheel --quiet --no-deps --wheel-dir "$work/wheel" "$wanted"
    wheel=$work/wheel/$(basename "$root$work"/wheel/*.whl)
    pip install --no-compile --prefer-binary --progress-bar off "$wheel" | sed -un 's/^Collecting \([[:alnum:]._-]*\).*/  \1/p'
    # pip leaves a package alone whose version number has not changed.
    pip install --quiet --force-reinstall --no-deps "$wheel"
    # pip would make the bytecode while it still holds the index, and the two do not fit a small Pi's memory.
    inside /opt/padgate/bin/python -m compileall -qq /opt/padgate/lib || true # a library may ship a broken sample
    rm -rf "$root$work"
    install -d "$root/usr/local/bin"
    ln -sfn /opt/padgate/bin/padgate "$root/usr/local/bin/padgate"
}

# The service and the operators share the state folder. A default ACL overrules the umask of whoever adds to it.
share_state() {
    inside install -d -o padgate -g padgate -m 2770 /var/lib/padgate
    inside chgrp -hR padgate /var/lib/padgate
    inside setfacl -R -P -m group::rwX,default:group::rwx /var/lib/padgate
    inside find /var/lib/padgate -type d -exec chmod g+s {} +
}

profile_has() {
    grep -Eiq "^[^#]*$1" "$profile"
}

# config.txt as it is, without what an earlier run added.
own_config() {
    sed "/^$block_start/,/^$block_end/d" "$config_txt"
}

# What this profile needs in config.txt; boards/README.md gives the reasons.
config_block() {
    printf '%s\n' "$block_start" "[all]" dtparam=strict_gpiod
    if profile_has '\[\[ *adc'; then
        printf '%s\n' dtparam=i2c_arm=on dtparam=i2c_arm_baudrate=400000 "[pi4]" core_freq_min=500 "[all]"
    fi
    if profile_has audioinjector && ! grep -q '^dtoverlay=audioinjector-wm8731-audio' <(own_config); then
        echo dtoverlay=audioinjector-wm8731-audio # an overlay must not be loaded twice
    fi
    echo "$block_end"
}

# Succeeds if the user wants this change. Without a terminal there is no one to ask.
agreed() {
    local answer=$configure
    if [[ $answer == ask && -t 0 ]]; then
        read -rp "$1 [y/N] " answer || true
    elif [[ $answer == ask ]]; then
        echo "$1 Run again with --configure to say yes."
    fi
    [[ $answer == [yY]* ]]
}

configure_boot() {
    [[ -f $config_txt ]] || return 0
    local wanted
    wanted=$(own_config)$'\n'$(config_block)
    [[ $wanted != "$(<"$config_txt")" ]] || return 0
    agreed "$(config_block | sed '/^#/d; s/^/    /')"$'\n'"Add these lines to config.txt, with a backup?" || return 0
    [[ -e $config_txt.before-padgate ]] || cp "$config_txt" "$config_txt.before-padgate"
    echo "$wanted" >"$config_txt.new"
    sync "$config_txt.new"
    mv "$config_txt.new" "$config_txt"
    echo "config.txt is changed, and config.txt.before-padgate is the old one. Reboot for it to take effect."
}

# A HAT's card appears only after the reboot, so a unit does this, once.
configure_mixer() {
    profile_has '\[ *sound' && [[ ! -L $root/etc/systemd/system/padgate.service.wants/padgate-mixer.service ]] || return 0
    agreed "Set the sound card's line input and gain, switch off its gain control and high-pass, and keep a backup?" || return 0
    control enable padgate-mixer.service
}

install_service() {
    put /etc/sysusers.d/padgate.conf <<'TEXT'
g audio -
g dialout -
g gpio -
g i2c -
u padgate - "padgate trigger engine" /var/lib/padgate
TEXT
    systemd-sysusers ${root:+"--root=$root"} "$root/etc/sysusers.d/padgate.conf"
    # An operator's own runs, doctor's among them, open the devices too.
    [[ -z $operator ]] || systemd-sysusers ${root:+"--root=$root"} --inline "m $operator "{padgate,audio,dialout,gpio,i2c}
    share_state
    # Raspberry Pi OS has such rules; plain Debian leaves these devices to root.
    put /etc/udev/rules.d/60-padgate.rules <<'TEXT'
SUBSYSTEM=="gpio", KERNEL=="gpiochip*", GROUP="gpio", MODE="0660"
SUBSYSTEM=="i2c-dev", GROUP="i2c", MODE="0660"
TEXT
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
    configure_boot
    configure_mixer
    if [[ -z $root ]]; then
        modprobe i2c-dev || true # after the reboot that config.txt needs, it loads by itself
        if udevadm control --reload; then udevadm trigger --subsystem-match=gpio --subsystem-match=i2c-dev; fi
        systemctl daemon-reload
        systemctl --no-block restart padgate.service ${console:+padgate-console.service}
    fi
    echo "padgate is installed. Log in again, and run: padgate doctor"
}

[[ $root || $EUID == 0 ]] || fail "this changes the system; run it with sudo"
umask 022
if [[ $uninstall ]]; then
    remove
else
    check
    [[ $root ]] || pause_service
    install_program
    install_service
fi
