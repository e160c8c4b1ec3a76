package deployments

import (
	"errors"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

type selector struct {
	MatchLabels map[string]string `yaml:"matchLabels"`
}

func (s *selector) matches(labels map[string]string) bool {
	if s == nil || len(s.MatchLabels) == 0 {
		return false
	}
	for name, value := range s.MatchLabels {
		if labels[name] != value {
			return false
		}
	}
	return true
}

type rule struct {
	From, To []struct {
		Pods       *selector              `yaml:"podSelector"`
		Namespaces *selector              `yaml:"namespaceSelector"`
		Block      *struct{ CIDR string } `yaml:"ipBlock"`
	}
}

type probe struct {
	Get struct{ Path, Port string } `yaml:"httpGet"`
}

// object holds what is checked of any kind.
type object struct {
	Kind     string
	Metadata struct{ Name string }
	Data     map[string]string
	Spec     struct {
		Selector        *selector
		Pods            *selector `yaml:"podSelector"`
		PolicyTypes     []string  `yaml:"policyTypes"`
		Ingress, Egress []rule
		Template        struct {
			Metadata struct{ Labels map[string]string }
			Spec     struct {
				Containers []struct {
					Name      string
					Args      []string
					Env       []struct{ Name, Value string }
					Ports     []struct{ Name string }
					Readiness probe `yaml:"readinessProbe"`
					Liveness  probe `yaml:"livenessProbe"`
				}
				Volumes []struct {
					ConfigMap struct{ Name string } `yaml:"configMap"`
				}
			}
		}
	}
}

func kustomize(t testing.TB, dir string) (objects []object) {
	tools, err := filepath.Glob(filepath.Join(rig.Root(), "bin", "kustomize-*"))
	check(t, err)
	if len(tools) == 0 {
		testenv.Missing(t, "kustomize", "make kustomize")
	}
	for in := yaml.NewDecoder(strings.NewReader(run(t, tools[len(tools)-1], "build", dir))); ; {
		var o object
		err := in.Decode(&o)
		if errors.Is(err, io.EOF) {
			return objects
		}
		check(t, err)
		objects = append(objects, o)
	}
}

func TestKubernetesManifestsBuildAndTheirSettingsLoad(t *testing.T) {
	objects, keys := kustomize(t, "kubernetes"), secrets(t)
	find := func(kind string, is func(object) bool) (object, bool) {
		i := slices.IndexFunc(objects, func(o object) bool { return o.Kind == kind && is(o) })
		return objects[max(i, 0)], i >= 0
	}
	labels, policies := map[string]map[string]string{}, map[string]object{}
	for _, o := range objects {
		if o.Kind != "Deployment" && o.Kind != "StatefulSet" {
			continue
		}
		pod := o.Spec.Template
		c := pod.Spec.Containers[0]
		labels[c.Name] = pod.Metadata.Labels
		for _, p := range []probe{c.Readiness, c.Liveness} {
			if p.Get.Path == "" || !slices.Contains(c.Ports, struct{ Name string }{p.Get.Port}) {
				t.Errorf("%s lacks a probe, or its port", c.Name)
			}
		}
		if _, ok := find("PodDisruptionBudget", func(b object) bool { return b.Spec.Selector.matches(pod.Metadata.Labels) }); !ok {
			t.Errorf("%s has no disruption budget", c.Name)
		}
		policy, ok := find("NetworkPolicy", func(p object) bool { return p.Spec.Pods.matches(pod.Metadata.Labels) })
		if policies[c.Name] = policy; !ok || len(policy.Spec.PolicyTypes) != 2 {
			t.Fatalf("%s has no network policy for both directions", c.Name)
		}
		files, ok := find("ConfigMap", func(m object) bool { return m.Metadata.Name == pod.Spec.Volumes[0].ConfigMap.Name })
		if !ok {
			t.Fatalf("%s has no settings", c.Name)
		}
		if c.Name != "nats" {
			startRole(t, c.Args[0], files.Data[filepath.Base(c.Args[2])], "/secrets/", keys)
			continue
		}
		env := map[string]string{}
		for _, v := range c.Env {
			env[v.Name] = v.Value
		}
		env["NATS_NAME"] = "nats-0"
		loadNATS(t, files.Data["cluster.conf"], filepath.Join(keys, "nats"), env)
	}

	allows := func(rules []rule, role string) bool {
		for _, r := range rules {
			peers := append(r.From, r.To...)
			for _, peer := range peers {
				if role == "internet" && peer.Block != nil || peer.Namespaces == nil && peer.Pods.matches(labels[role]) {
					return true
				}
			}
			if len(peers) == 0 {
				return true
			}
		}
		return false
	}
	var ways []string
	for from, policy := range policies {
		for _, to := range append(slices.Collect(maps.Keys(policies)), "internet") {
			if allows(policy.Spec.Egress, to) && (to == "internet" || allows(policies[to].Spec.Ingress, from)) {
				ways = append(ways, from+" > "+to)
			}
		}
	}
	slices.Sort(ways)
	want := []string{"dispatcher > egress", "dispatcher > nats", "egress > internet", "hub > nats", "nats > nats", "relay > nats"}
	if !slices.Equal(ways, want) {
		t.Errorf("the network policies allow %q, want %q", ways, want)
	}
	for _, part := range []string{"hub", "relay", "edge"} {
		if len(kustomize(t, "kubernetes/"+part)) == 0 {
			t.Errorf("%s builds to nothing", part)
		}
	}
}
