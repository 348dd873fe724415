package server

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/transpart/transpart/internal/base/bootfiles"
)

// bootFiles are all that iPXE fetches. Nothing else in their folder is offered.
var bootFiles = []string{bootfiles.IPXEScript, bootfiles.Kernel, bootfiles.Initramfs}

func checkBoot(dir string) error {
	if dir == "" {
		return nil
	}
	for _, name := range bootFiles {
		file, err := os.Open(filepath.Join(dir, name))
		if err != nil {
			return fmt.Errorf("%w: give a folder that `transpart netboot` has written", err)
		}
		file.Close()
	}
	return nil
}

func (s *Server) boot(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("file")
	if s.options.Boot == "" || !slices.Contains(bootFiles, name) {
		return fs.ErrNotExist
	}
	file, err := os.Open(filepath.Join(s.options.Boot, name))
	if err != nil {
		return err
	}
	defer file.Close()
	// A room that starts at once shares the link, and a boot loader does not resume.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(max(s.options.Timeout, bootTimeout)))
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Cache-Control", "no-cache")
	http.ServeContent(w, r, "", time.Time{}, file)
	return nil
}

const bootTimeout = 30 * time.Minute
