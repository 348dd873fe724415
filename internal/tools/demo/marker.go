package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"

	"github.com/transpart/transpart/internal/stick/layout"
)

// searchMarker has grep read every byte. That it finds the marker in the
// guest's own disk shows that it could have found it elsewhere.
func (j *journey) searchMarker(ctx context.Context) error {
	for _, name := range []string{"pc1.img", "pc2.img", "stick.img"} {
		if found, err := contains(ctx, j.path(name), j.marker); found || err != nil {
			return errors.Join(fmt.Errorf("%s does not hide the marker", name), err)
		}
		j.say("grep finds nothing in %s", name)
	}
	// Mounting the stick would need root, so debugfs copies its store out.
	copyOut := exec.CommandContext(ctx, "/sbin/debugfs", "-R", "rdump /"+layout.StoreFolder+" .", fmt.Sprint("../stick.img?offset=", layout.StoreOffset))
	copyOut.Dir = j.path("from-stick")
	if err := errors.Join(os.Mkdir(copyOut.Dir, 0o755), copyOut.Run()); err != nil {
		return err
	}
	if err := j.transpart(ctx, "export", "--store", j.path("from-stick/"+layout.StoreFolder), parcel, j.path("exported.img")); err != nil {
		return err
	}
	if found, err := contains(ctx, j.path("exported.img"), j.marker); !found {
		return errors.Join(errors.New("the marker is not in the guest's disk either"), err)
	}
	j.say("with the passphrase, grep finds it in the guest's disk")
	return nil
}

func contains(ctx context.Context, path, text string) (bool, error) {
	cmd := exec.CommandContext(ctx, "grep", "--quiet", "--null-data", "--fixed-strings", text, path)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	err := cmd.Run()
	if cmd.ProcessState != nil && cmd.ProcessState.ExitCode() == 1 {
		return false, nil
	}
	return err == nil, err
}
