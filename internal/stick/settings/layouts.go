package settings

// Layout is a keyboard layout.
type Layout struct {
	Code string // X's name for it, and after a hyphen that of its variant
	Name string
}

// Layouts are those that the stick has keymaps for. The first is the default.
var Layouts = []Layout{
	{"us", "English (US)"},
	{"gb", "English (UK)"},
	{"us-intl", "English (US, with accents)"},
	{"us-dvorak", "English (Dvorak)"},
	{"be", "Belgian"},
	{"cz", "Czech"},
	{"dk", "Danish"},
	{"fi", "Finnish"},
	{"fr", "French"},
	{"ca", "French (Canada)"},
	{"de", "German"},
	{"hu", "Hungarian"},
	{"it", "Italian"},
	{"jp", "Japanese"},
	{"no", "Norwegian"},
	{"pl", "Polish"},
	{"pt", "Portuguese"},
	{"br", "Portuguese (Brazil)"},
	{"es", "Spanish"},
	{"latam", "Spanish (Latin America)"},
	{"se", "Swedish"},
	{"ch", "Swiss (German)"},
	{"ch-fr", "Swiss (French)"},
	{"tr", "Turkish"},
}
