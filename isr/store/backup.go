package store

import "github.com/transpart/transpart/isr/internal/keyring"

// backupKeys returns the keys of a new store that opens with the key in use and
// the recovery key, or nil if the passphrase is not that of the key in use.
func (s *Store) backupKeys(passphrase []byte) (*keyring.Keys, error) {
	keys := s.keys.Load()
	secret, label := findSecret(keys.File, passphrase)
	if label != keys.Label || !keys.CanWrite() { // a reader must not make stores that the owner's keys open
		return nil, nil
	}
	draft := keys.Backup(defaultChunkSize)
	if err := draft.SetSlot(label, secret, true); err != nil {
		return nil, err
	}
	var err error
	switch recovery, has := keys.File.Slot(recoverySlot); {
	case !has || label == recoverySlot:
	case recovery.Paired():
		err = draft.Carry(keys, recovery)
	case s.olderKey != nil:
		var answer olderAnswer
		if answer, err = s.askOlderKey(Key{Label: recoverySlot, Writes: true, Older: true}); err == nil && !answer.drop {
			err = draft.SetSlot(recoverySlot, answer.secret, true)
		}
	}
	if err != nil {
		return nil, err
	}
	return draft.Finish()
}
