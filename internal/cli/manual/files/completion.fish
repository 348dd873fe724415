function __transpart_complete
    set -l words (commandline -opc)
    set -l partial (commandline -ct)
    $words[1] complete -- $words[2..-1] "$partial" 2>/dev/null
end
complete -c transpart -f -n 'count (__transpart_complete) >/dev/null' -a '(__transpart_complete)'
