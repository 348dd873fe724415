#compdef transpart
_transpart() {
	local -a found
	found=(${(f)"$("${words[1]}" complete -- "${(@)words[2,CURRENT]}" 2>/dev/null)"})
	if (( $#found )); then
		compadd -a found
	else
		compset -P '--*='
		_files
	fi
}
if [[ $funcstack[1] == _transpart ]]; then
	_transpart "$@"
else
	compdef _transpart transpart
fi
