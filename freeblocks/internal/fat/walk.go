package fat

import (
	"github.com/transpart/transpart/freeblocks/internal/sleep"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// entry is something in a folder that may own clusters. It has no name unless
// it is a file or a folder.
type entry = sleep.Entry[file]

// tree is the folders of either format. It implements sleep.Tree.
type tree struct {
	*heap
	list func(folder file, visit func(entry) error) error
}

func (t tree) List(folder file, visit func(entry)) error {
	return t.list(folder, func(e entry) error {
		if e.Name != "" {
			visit(e)
		}
		return nil
	})
}

func (t tree) Head(f file) (head []byte, err error) {
	if f.size == 0 {
		return nil, nil
	}
	err = t.read(f, func(piece []byte) error {
		if head = append(head, piece...); len(head) >= sleep.HeadSize {
			return errEnough
		}
		return nil
	})
	return head, err
}

// claimAll claims the clusters of the root and of everything below it.
func (t tree) claimAll(ledger *volume.Ledger, root file) error {
	if err := t.eachRun(root, ledger.Claim); err != nil {
		return err
	}
	for waiting := []file{root}; len(waiting) > 0; {
		folder := waiting[len(waiting)-1]
		waiting = waiting[:len(waiting)-1]
		err := t.list(folder, func(e entry) error {
			if e.Folder && e.File.first != 0 {
				waiting = append(waiting, e.File)
			}
			return t.eachRun(e.File, ledger.Claim)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
