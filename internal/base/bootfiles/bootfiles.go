// Package bootfiles names the files that a boot loader reads, from a stick or from a lab's server.
package bootfiles

// The names are relative to the stick's boot partition, or to the folder that the server offers.
const (
	Kernel     = "transpart/vmlinuz"
	Initramfs  = "transpart/initramfs"
	IPXEScript = "boot.ipxe"
)
