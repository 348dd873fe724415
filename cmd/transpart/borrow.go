package main

type borrowCommands struct{}
