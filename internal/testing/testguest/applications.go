package testguest

// Application is a program that is installed on the Debian guest as a layer of its own.
type Application struct {
	Name string
	// Launch is a command for Console.Run that starts the program and has it do a small job.
	Launch string

	packages string
}

// Applications are in the order in which they were installed.
var Applications = []Application{
	{
		Name:     "python",
		Launch:   `python3 -c 'import asyncio, decimal, email.parser, http.server, json, sqlite3, unittest, numpy; print(numpy.eye(3).sum())'`,
		packages: "python3 python3-numpy",
	},
	{
		Name:     "compiler",
		Launch:   `gcc -O1 -static -o /tmp/zpipe /usr/share/doc/zlib1g-dev/examples/zpipe.c -lz`,
		packages: "gcc make libc6-dev zlib1g-dev",
	},
	{
		Name:     "documents",
		Launch:   `groff -Tps /usr/share/common-licenses/Apache-2.0 | ps2pdf - /tmp/licence.pdf`,
		packages: "groff ghostscript",
	},
}
