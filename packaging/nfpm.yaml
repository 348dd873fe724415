# `make deb` installs into build/deb and packs that.
name: transpart
arch: amd64
version: ${DEB_VERSION}
version_schema: none
section: admin
priority: optional
maintainer: The TransPart project
license: Apache-2.0
description: |
  your whole computer on a USB stick, run on a borrowed PC
  TransPart keeps virtual machines in an encrypted store and makes a USB stick
  that boots a PC, runs one of them on the free blocks of that PC's disks, and
  leaves the owner's files as they were. The package holds the command and the
  stick's system, which is built from Debian's packages.
depends:
  - qemu-system-x86 (>= 1:7.2)
  - qemu-utils
  - ovmf
  - e2fsprogs
  - mount
  - mtools
recommends:
  - ca-certificates
  - qemu-system-gui
contents:
  - src: build/deb/usr
    dst: /usr
    type: tree
