package main

type stickCommands struct{}
