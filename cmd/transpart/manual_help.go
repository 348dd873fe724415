package main

// The parser shows what a command's Help returns below its summary, and so does the man page.

const overview = `Carry a virtual machine on a USB stick and run it on the free disk space of a borrowed PC.

A parcel is one virtual machine, with numbered versions: NAME@N is version N. A store holds parcels,
compressed and encrypted. A stick is a bootable USB drive with a store. To begin:

	transpart import --store store --memory 2G work debian.qcow2
	transpart run --store store work
	sudo transpart stick --store store --out /dev/sdX

Sizes take K, M, G or T. Times look like 30s or 2m.`

func (*runCommand) Help() string {
	return `The guest gets a window if there is a desktop, and Ctrl-C in the terminal suspends it. Otherwise the terminal is
its serial console, and Ctrl-] suspends it. So does SIGTERM. A suspend or a shutdown adds a version.`
}

func (*createCommand) Help() string {
	return "Unless you say otherwise, the guest gets 2G of memory, 2 CPUs, virtio devices and BIOS."
}

func (*setCommand) Help() string {
	return "A change adds a version. A suspended guest keeps the hardware that it had until it has been powered off."
}

func (*completionCommand) Help() string {
	return `The package and make install put these scripts in place. Otherwise, for bash:

	source <(transpart completion bash)`
}
