//go:build !race

package testenv

const binaryTarget, binaryName = "binary", "transpart"
