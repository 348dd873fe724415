package main

import (
	"testing"

	"github.com/transpart/transpart/internal/testing/teststick"
)

func TestGuestTravelsBetweenTwoPCs(t *testing.T) {
	j := &journey{binary: teststick.Binary(t), dir: t.TempDir(), out: t.Output()}
	if err := j.run(t.Context()); err != nil {
		t.Fatal(err)
	}
}
