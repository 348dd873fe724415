package main

type scanCommands struct{}
