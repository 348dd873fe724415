package task_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/transpart/transpart/initramfs/internal/task"
)

func TestAllIsGivenBackInOrderThoughSomeFails(t *testing.T) {
	var undo task.Undo
	var order []string
	give := func(name string) func() error {
		return func() error {
			order = append(order, name)
			return errors.New("stuck")
		}
	}
	undo.Last(give("watch"))
	undo.Later(give("store"))
	undo.Later(give("session"))
	undo.Last(give("device"))
	if undo.Run(); !slices.Equal(order, []string{"session", "store", "watch", "device"}) {
		t.Errorf("the order is %q", order)
	}
}
