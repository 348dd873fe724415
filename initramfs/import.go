package main

import (
	"context"
	"errors"
)

func (a *appliance) importFirstParcel(context.Context) error {
	return &failure{"The stick has no parcel", errors.New("its store is empty"), "Add one on a Linux PC with `transpart import`, giving the stick as --store."}
}
