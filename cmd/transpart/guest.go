package main

type guestCommands struct{}
