package task_test

import _ "github.com/transpart/transpart/internal/testing/testenv" // keeps the user's environment out
