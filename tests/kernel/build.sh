#!/usr/bin/env bash
# Builds a guest's disk from this checkout, and prints the folder that holds it and its kernel.
# usage: build.sh bare|fresh|upgraded FOLDER     FOLDER's files are laid over the guest's
# Each step is an overlay on the one before, and is kept until what it is made from changes.
set -euo pipefail

RELEASE=2309548 KEPT_DISKS=6
kind=$1 extra=$2 suite=${DEBIAN:-bookworm} arch=${ARCH:-amd64}
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
checkout=$(realpath "$here/../..")
cache=${PADGATE_GUEST_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/padgate/kernel}
guest=$cache/$suite-$arch
root=$guest/mounted
installed_from=(LICENSE README.md boards calibration edge hatch_build.py pyproject.toml requirements.lock systemd)

((EUID == 0)) || exec sudo --preserve-env env PADGATE_GUEST_CACHE="$cache" "$0" "$@"
mkdir -p "$root" "$cache/pip"
# One build at a time, and every mount below ends with its namespace.
[[ ${GUEST_NAMESPACE:-} ]] ||
    GUEST_NAMESPACE=yes exec flock --close "$guest/lock" unshare --mount --propagation private "$0" "$@"
unset PIP_FIND_LINKS ARCH # a folder of this machine, and a name that the kernel's Makefile would take up
exec 3>&1 >&2

tools=(debootstrap e2fsprogs git qemu-utils systemd)
case $arch in
    amd64) tools+=(qemu-system-x86) ;;
    arm64) tools+=(qemu-system-arm qemu-user-static) ;;
    *) echo "ARCH is amd64 or arm64, not $arch" && exit 1 ;;
esac
if ! dpkg -s "${tools[@]}" >/dev/null 2>&1; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${tools[@]}"
fi

# The layers are built in a chroot, where QEMU runs the ARM programs. systemd sets this up by itself.
if [[ $arch == arm64 && ! -e /proc/sys/fs/binfmt_misc/qemu-aarch64 ]]; then
    mount -t binfmt_misc binfmt_misc /proc/sys/fs/binfmt_misc
    [[ -e /proc/sys/fs/binfmt_misc/qemu-aarch64 ]] ||
        cat /usr/lib/binfmt.d/qemu-aarch64.conf >/proc/sys/fs/binfmt_misc/register
fi

inside() {
    chroot "$root" env DEBIAN_FRONTEND=noninteractive LC_ALL=C.UTF-8 "$@"
}

apt_install() {
    inside apt-get update -qq
    inside apt-get install -y -qq --no-install-recommends "$@"
}

# Mounts LAYER, writable, over the layers BELOW (upper:lower).
mount_layer() {
    rm -rf "$guest/scratch"
    mkdir -p "$guest/$1" "$guest/scratch"
    mount -t overlay overlay -o "upperdir=$guest/$1,lowerdir=$guest/${2//:/:$guest/},workdir=$guest/scratch" "$root"
}

# Lends the guest this machine's way to the package registries.
lend_host() {
    local file
    mount -t proc proc "$root/proc"
    for file in /dev/{null,urandom} /etc/{hosts,resolv.conf,ssl/certs/ca-certificates.crt}; do
        mount --bind "$file" "$root$file"
    done
    mkdir -p "$root/root/.cache/pip"
    mount --bind "$cache/pip" "$root/root/.cache/pip"
}

# layer NAME BELOW [FILE...] runs make_NAME, unless that function, the FILEs and the layer below are as before.
layer() {
    local name=$1 below=$2 key
    key=$({ declare -f "make_$name" && cat "$guest/${below%%:*}.key" "${@:3}"; } | sha256sum)
    [[ -e $guest/$name.key && $(<"$guest/$name.key") == "$key" ]] && return
    echo "== Building the guest's layer: $name"
    rm -rf "${guest:?}/$name" "$guest/$name.key"
    mount_layer "$name" "$below"
    lend_host
    "make_$name"
    umount -R "$root"
    echo "$key" >"$guest/$name.key"
}

bootstrap() {
    [[ -e $guest/debian.key ]] && return
    echo "== Building the guest's layer: debian"
    rm -rf "$guest/debian"
    debootstrap --variant=minbase --arch="$arch" \
        --include=ca-certificates,dbus,gpiod,kmod,libpam-systemd,procps,sudo,systemd,systemd-sysv,udev \
        "$suite" "$guest/debian"
    touch "$guest/debian/etc/hosts"
    date >"$guest/debian.key"
}

# A machine as its user would have it: no Python, no compiler, and none of padgate's groups.
make_bare() {
    echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/unsafe-io"
    printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$root/usr/sbin/policy-rc.d"
    apt_install socat
    inside useradd --create-home --shell /bin/bash pi
    inside systemd-machine-id-setup
    install -D -m 644 /dev/stdin "$root/boot/firmware/config.txt" <<<$'dtparam=audio=on\n[cm4]\notg_mode=1'
}

make_compiler() {
    apt_install linux-{headers,image}-"$arch" make tiny-initramfs xz-utils
}

# Leaves in /kernel what a guest boots with.
make_kernel() {
    local version
    version=$(basename "$root"/lib/modules/*)
    cp -r "$here/modules" "$root/tmp"
    inside make -s -C "/lib/modules/$version/build" M=/tmp/modules modules
    install -D -t "$root/lib/modules/$version/extra" "$root"/tmp/modules/*.ko
    inside depmod "$version"
    install -D "$root/boot/vmlinuz-$version" "$root/kernel/vmlinuz"
    inside mktirfs -o /kernel/initrd -m no -M no --include-modules=crc32c_generic,ext4,virtio_blk,virtio_pci "$version"
    # Only these modules, so that udev has no drivers to load for QEMU's own devices.
    mkdir -p "$root/kernel/root/usr"
    inside modprobe -S "$version" -a --ignore-install --show-depends \
        ftdi_sio i2c-dev pibox pisnd usbmon virtio_console virtio_net xhci-pci |
        awk '$1 == "insmod" { print $2 }' | sort -u | inside xargs cp --parents -t /kernel/root/usr
    cp "$root/lib/modules/$version"/modules.{builtin*,order} "$root/kernel/root/usr/lib/modules/$version"
    inside depmod -b /kernel/root/usr "$version"
}

# This layer only saves the time of fetching the libraries, so it compiles nothing.
make_installed() {
    PADGATE_COMPILED=0 "$checkout/systemd/install.sh" --root "$root" --board pi4-usb --operator pi --no-configure
}

# The last release, from its own installer. A package made of PyPI's lgpio stands in for Raspberry Pi's.
make_released() {
    apt_install dpkg-dev gcc libc6-dev python3-dev python3-pip swig
    inside env PYPI=1 pip install --quiet --target /tmp/deb/usr/lib/python3/dist-packages 'lgpio>=0.2.2'
    install -D -m 644 /dev/stdin "$root/tmp/deb/DEBIAN/control" <<'TEXT'
Package: python3-lgpio
Version: 0.2.2
Architecture: amd64
Maintainer: padgate
Description: a stand-in for Raspberry Pi's package
TEXT
    inside sh -c 'mkdir /srv/debs && cd /srv/debs && dpkg-deb -b /tmp/deb . && dpkg-scanpackages . >Packages'
    echo 'deb [trusted=yes] file:/srv/debs ./' >"$root/etc/apt/sources.list.d/raspi.list"
    rm -rf "$guest/release"
    git -C "$checkout" archive --prefix=release/ "$RELEASE" | tar -C "$guest" -x
    "$guest/release/systemd/install.sh" --root "$root" --board pi5-wm8731 --operator pi --console
}

# What an operator of that release left behind: its sample files, in folders made under the umask 022.
store_samples() {
    local samples=$guest/release/tests state=$root/var/lib/padgate
    inside install -d -o padgate -g padgate -m 2770 /var/lib/padgate
    install -m 664 "$samples/samples/changes-format-1.toml" "$state/board.changes.toml"
    cp -r "$samples/samples/calibration-format-1" "$state/calibration"
    install -D -m 644 -t "$state/recordings" "$samples/formats/samples/format1.padgate"
    inside sh -c 'cd /var/lib/padgate && chown -R pi:padgate * && chmod -R u=rwX,go=rX calibration recordings'
}

# The guest runs the installer itself, so it gets the checkout, a network, and the certificates that this machine trusts.
prepare_install() {
    install -d "$root/srv/padgate"
    tar -C "$checkout" --exclude=_compiled --exclude=__pycache__ -cf - "${installed_from[@]}" | tar -C "$root/srv/padgate" -xf -
    install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$root/usr/local/share/ca-certificates/host.crt"
    printf '%s\n' '[Match]' 'Type=ether' '[Network]' 'DHCP=ipv4' >"$root/etc/systemd/network/wired.network"
    systemctl --quiet --root="$root" enable systemd-networkd.service
    echo 'tmpfs /tmp tmpfs mode=1777' >"$root/etc/fstab" # half of the memory, as Raspberry Pi OS has it
}

make_disk() {
    case $kind in
        bare)
            prepare_install
            ;;
        fresh)
            "$checkout/systemd/install.sh" --root "$root" --no-configure
            ;;
        upgraded)
            store_samples
            "$checkout/systemd/install.sh" --root "$root" --operator pi --configure
            ;;
    esac
    cp -r "$guest/kernel/kernel/root/." "$root"
    printf '%s\n' pibox pisnd >"$root/etc/modules-load.d/devices.conf"
    install -t "$root/usr/local/bin" "$here"/rootfs/{agent,ask}
    install -m 644 -t "$root/etc/systemd/system" "$here/rootfs/agent.service"
    systemctl --quiet --root="$root" enable agent.service
    # They would only cost time. A test that needs the console starts it.
    [[ $kind == bare ]] || systemctl --quiet --root="$root" disable padgate-console.service
    systemctl --quiet --root="$root" mask e2scrub_reap.service ldconfig.service serial-getty@.service timers.target
    cp -r "$extra/." "$root"
}

# A digest of the files in these folders, with their names.
digest() {
    (cd "$1" && find "${@:2}" \( -name __pycache__ -o -name _compiled \) -prune -o -type f -print0 | sort -z | xargs -0 sha256sum)
}

bootstrap
layer bare debian
layer compiler bare:debian
layer kernel compiler:bare:debian "$here"/modules/*
case $kind in
    bare) below=bare:debian ;;
    fresh) below=installed:bare:debian && layer installed bare:debian "$checkout/requirements.lock" ;;
    upgraded) below=released:bare:debian && layer released bare:debian <(echo "$RELEASE") ;;
esac

key=$({
    digest "$checkout" "${installed_from[@]}" tests/kernel/{build.sh,rootfs}
    digest "$extra" .
    cat "$guest"/{kernel,"${below%%:*}"}.key
} | sha256sum)
disk=$guest/disks/$kind-${key::16}
if [[ ! -e $disk/initrd ]]; then
    echo "== Installing this checkout: $kind"
    rm -rf "${guest:?}/top" "$disk"
    install -d -o "${SUDO_UID:-0}" "$disk"
    # shellcheck disable=SC2012 # the names are ours
    ls -dt "$guest"/disks/* | tail -n +$((KEPT_DISKS + 1)) | xargs -rd '\n' rm -rf
    mount_layer top "$below"
    lend_host
    make_disk
    umount -R "$root"
    mount_layer top "$below"
    mkfs.ext4 -q -O ^has_journal,^metadata_csum -d "$root" "$disk/root.img" 4G
    cp "$guest"/kernel/kernel/{vmlinuz,initrd} "$disk"
fi
touch "$disk"
echo "$disk" >&3
