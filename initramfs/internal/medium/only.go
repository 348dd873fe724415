package medium

// Only returns the stick that is plugged in, for a PC that has not booted from
// one. It is nil if there is none, or more than one.
func Only() *Stick { return root("").only() }

func (r root) only() *Stick {
	var sticks []*Stick
	for _, drive := range r.drives() {
		if table, err := drive.table(); err == nil {
			sticks = append(sticks, r.stick(table.Identity().String()))
		}
	}
	if len(sticks) != 1 {
		return nil
	}
	if _, err := sticks[0].Find(); err != nil { // its partitions are not there yet
		return nil
	}
	return sticks[0]
}
