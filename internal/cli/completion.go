package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// Completion is the completion command.
type Completion struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

// Help is shown by --help.
func (Completion) Help() string {
	return `Load it from the shell's start-up file:

	bash:  eval "$(outrider completion bash)"
	zsh:   eval "$(outrider completion zsh)"    (after compinit)
	fish:  outrider completion fish | source`
}

// Run writes a script that knows every command and flag of this build.
func (c *Completion) Run(command *kong.Context, stdout io.Writer) error {
	script := map[string]func([]place) string{"bash": bashScript, "zsh": zshScript, "fish": fishScript}[c.Shell]
	_, err := io.WriteString(stdout, script(places(command.Model.Node, "", nil)))
	return err
}

// place is a command, and what may be typed after it.
type place struct {
	// path is like /endpoint/create, and spellings has that with each alias of the last word.
	path      string
	spellings []string
	words     []offer
	flags     []offer
}

type offer struct {
	word, help string
	// A flag that takes a value may know which.
	takesValue bool
	values     []string
}

func places(node *kong.Node, parent string, inherited []offer) []place {
	p := place{flags: slices.Concat(flagOffers(node), inherited)}
	if node.Parent != nil {
		p.spellings = each(append([]string{node.Name}, node.Aliases...), func(name string) string { return parent + "/" + name })
		p.path = p.spellings[0]
	}
	for _, arg := range node.Positional {
		if arg.Enum != "" {
			p.words = append(p.words, each(arg.EnumSlice(), func(word string) offer { return offer{word: word} })...)
		}
	}
	var below []place
	for _, child := range node.Children {
		if !child.Hidden {
			p.words = append(p.words, offer{word: child.Name, help: child.Help})
			below = append(below, places(child, p.path, p.flags)...)
		}
	}
	if node.DefaultCmd != nil {
		p.flags = slices.Concat(flagOffers(node.DefaultCmd), p.flags)
	}
	return append([]place{p}, below...)
}

func flagOffers(node *kong.Node) (offers []offer) {
	for _, flag := range node.Flags {
		if flag.Hidden {
			continue
		}
		o := offer{word: "--" + flag.Name, help: flag.Help, takesValue: !flag.IsBool()}
		if flag.Enum != "" {
			o.values = flag.EnumSlice()
		} else if strings.Contains(flag.PlaceHolder, "|") {
			// Capitals stand for a value, as in always|DURATION.
			o.values = slices.DeleteFunc(strings.Split(flag.PlaceHolder, "|"), func(v string) bool { return v != strings.ToLower(v) })
		}
		offers = append(offers, o)
		if flag.Tag.Negatable != "" {
			offers = append(offers, offer{word: "--no-" + flag.Name, help: "The opposite of --" + flag.Name + "."})
		}
	}
	return offers
}

func (o offer) summary() string {
	first, _, _ := strings.Cut(o.help, ". ")
	return strings.TrimSuffix(first, ".")
}

// shellCases writes what bash and zsh share: the arms that step from a command to the next, and
// those that set words, flags, and values after a flag that takes one.
func shellCases(all []place, list func([]offer) string) (steps, offers, values string) {
	for _, p := range all {
		if p.path != "" {
			steps += fmt.Sprintf("      %s) at=%s ;;\n", strings.Join(p.spellings, "|"), p.path)
		}
		offers += fmt.Sprintf("    '%s') names=(%s) flags=(%s) ;;\n", p.path, list(p.words), list(p.flags))
		var free []string
		for _, flag := range p.flags {
			if len(flag.values) > 0 {
				values += fmt.Sprintf("    %s/%s) names=(%s) ;;\n", p.path, flag.word, strings.Join(flag.values, " "))
			} else if flag.takesValue {
				free = append(free, p.path+"/"+flag.word)
			}
		}
		if len(free) > 0 {
			values += fmt.Sprintf("    %s) names=() ;;\n", strings.Join(free, "|"))
		}
	}
	return steps, offers, values
}

// bashScript keeps to what bash 3.2 has, since macOS ships that.
func bashScript(all []place) string {
	steps, offers, values := shellCases(all, func(list []offer) string {
		return strings.Join(each(list, func(o offer) string { return o.word }), " ")
	})
	return `_outrider() {
  local cur=${COMP_WORDS[COMP_CWORD]} prev=${COMP_WORDS[COMP_CWORD-1]} at= i names flags
  if [[ $cur == = ]]; then cur=; elif [[ $prev == = ]]; then prev=${COMP_WORDS[COMP_CWORD-2]}; fi
  for ((i = 1; i < COMP_CWORD; i++)); do
    case $at/${COMP_WORDS[i]} in
` + steps + `    esac
  done
  case $at in
` + offers + `  esac
  if [[ $cur == -* ]]; then names=("${flags[@]}"); fi
  case $at/$prev in
` + values + `  esac
  COMPREPLY=($(compgen -W "${names[*]}" -- "$cur"))
}
complete -o default -F _outrider outrider
`
}

func zshScript(all []place) string {
	steps, offers, values := shellCases(all, func(list []offer) string {
		return strings.Join(each(list, func(o offer) string { return shellQuote(joined(":", o.word, o.summary())) }), " ")
	})
	return `#compdef outrider
_outrider() {
  local prev=${words[CURRENT-1]} at= i
  local -a names flags
  if compset -P 1 '--*='; then prev=${IPREFIX%=}; fi
  for ((i = 2; i < CURRENT; i++)); do
    case $at/${words[i]} in
` + steps + `    esac
  done
  case $at in
` + offers + `  esac
  if [[ $PREFIX == -* ]]; then names=("${flags[@]}"); fi
  case $at/$prev in
` + values + `  esac
  if (( $#names )); then _describe outrider names; else _files; fi
}
if [[ $funcstack[1] == _outrider ]]; then _outrider "$@"; else compdef _outrider outrider; fi
`
}

func fishScript(all []place) string {
	quote := strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace
	var steps, rules strings.Builder
	for _, p := range all {
		if p.path != "" {
			fmt.Fprintf(&steps, "            case %s\n                set at %s\n", strings.Join(p.spellings, " "), p.path)
		}
		rule := fmt.Sprintf(`complete -c outrider -n '__outrider_at "%s"'`, p.path)
		for _, o := range p.words {
			fmt.Fprintf(&rules, "%s -f -a %s -d '%s'\n", rule, o.word, quote(o.summary()))
		}
		for _, o := range p.flags {
			value := only(o.takesValue, " -r") + only(len(o.values) > 0, " -f -a '"+strings.Join(o.values, " ")+"'")
			fmt.Fprintf(&rules, "%s -l %s%s -d '%s'\n", rule, strings.TrimPrefix(o.word, "--"), value, quote(o.summary()))
		}
	}
	return `function __outrider_at
    set -l at ''
    for word in (commandline -opc)[2..]
        switch "$at/$word"
` + steps.String() + `        end
    end
    test "$at" = "$argv[1]"
end
complete -c outrider -e
` + rules.String()
}
