package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// manifests holds the fields of the Kubernetes objects that the tests read.
type manifests struct {
	configMap, secret filesObject
	deployment        struct {
		Spec struct {
			Replicas int
			Selector labelSelector
			Strategy struct {
				RollingUpdate disruption `yaml:"rollingUpdate"`
			}
			Template struct {
				Metadata struct{ Labels map[string]string }
				Spec     podSpec
			}
		}
	}
	service struct {
		Spec struct {
			Selector map[string]string
			Ports    []struct {
				Name   string
				Target string `yaml:"targetPort"`
			}
		}
	}
	budget struct {
		Spec struct {
			disruption `yaml:",inline"`
			Selector   labelSelector
		}
	}
}

type filesObject struct {
	Metadata   struct{ Name string }
	Data       map[string]string
	StringData map[string]string `yaml:"stringData"`
}

type labelSelector struct {
	Labels map[string]string `yaml:"matchLabels"`
}

// disruption keeps its number as text, so that 0 differs from none.
type disruption struct {
	MaxUnavailable string `yaml:"maxUnavailable"`
}

type podSpec struct {
	GraceSeconds int `yaml:"terminationGracePeriodSeconds"`
	Security     struct {
		NonRoot bool `yaml:"runAsNonRoot"`
		User    int  `yaml:"runAsUser"`
		Group   int  `yaml:"runAsGroup"`
		FSGroup int  `yaml:"fsGroup"`
	} `yaml:"securityContext"`
	Containers [1]podContainer
	Volumes    []struct {
		Name      string
		ConfigMap struct{ Name string } `yaml:"configMap"`
		Secret    struct {
			Name string      `yaml:"secretName"`
			Mode fs.FileMode `yaml:"defaultMode"`
		}
	}
}

type podContainer struct {
	Env   []struct{ Name, Value string }
	Ports []struct {
		Name   string
		Number int `yaml:"containerPort"`
	}
	Liveness  podProbe `yaml:"livenessProbe"`
	Readiness podProbe `yaml:"readinessProbe"`
	Security  struct {
		ReadOnly bool `yaml:"readOnlyRootFilesystem"`
	} `yaml:"securityContext"`
	Mounts []struct {
		Name    string
		Path    string `yaml:"mountPath"`
		SubPath string `yaml:"subPath"`
	} `yaml:"volumeMounts"`
}

type podProbe struct {
	Get      struct{ Path, Port string } `yaml:"httpGet"`
	Period   int                         `yaml:"periodSeconds"`
	Timeout  int                         `yaml:"timeoutSeconds"`
	Failures int                         `yaml:"failureThreshold"`
}

func readManifests(t *testing.T) *manifests {
	t.Helper()
	m := new(manifests)
	for _, file := range []string{"kubernetes.yaml", "kubernetes-secret.yaml"} {
		for document := range strings.SplitSeq(readFile(t, root+"deploy/"+file), "\n---\n") {
			var node yaml.Node
			var object struct{ Kind string }
			testkit.OK(t, yaml.Unmarshal([]byte(document), &node))
			testkit.OK(t, node.Decode(&object))
			switch object.Kind {
			case "ConfigMap":
				testkit.OK(t, node.Decode(&m.configMap))
			case "Secret":
				testkit.OK(t, node.Decode(&m.secret))
			case "Deployment":
				testkit.OK(t, node.Decode(&m.deployment))
			case "Service":
				testkit.OK(t, node.Decode(&m.service))
			case "PodDisruptionBudget":
				testkit.OK(t, node.Decode(&m.budget))
			default:
				t.Fatalf("no test reads the kind %q", object.Kind)
			}
		}
	}
	return m
}

func (m *manifests) pod() podSpec   { return m.deployment.Spec.Template.Spec }
func (m *manifests) config() string { return m.configMap.Data["config.toml"] }

// uncommented is the config with its optional lines turned on.
func (m *manifests) uncommented() string {
	return regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(m.config(), "$1")
}

// port is the number of the container's port of that name, or 0.
func (m *manifests) port(name string) int {
	for _, port := range m.pod().Containers[0].Ports {
		if port.Name == name {
			return port.Number
		}
	}
	return 0
}

// mount lays out or updates the pod's volumes under dir, and returns the environment that leads to them.
func (m *manifests) mount(t *testing.T, dir string) (env []string) {
	t.Helper()
	volumes := map[string]map[string]string{}
	for _, volume := range m.pod().Volumes {
		if volume.ConfigMap.Name == m.configMap.Metadata.Name {
			volumes[volume.Name] = m.configMap.Data
		} else if volume.Secret.Name == m.secret.Metadata.Name {
			volumes[volume.Name] = m.secret.StringData
		}
	}
	for _, mount := range m.pod().Containers[0].Mounts {
		testkit.Equal(t, "a subPath, which is never updated", mount.SubPath, "")
		project(t, dir+mount.Path, volumes[mount.Name])
	}
	for _, variable := range m.pod().Containers[0].Env {
		env = append(env, variable.Name+"="+dir+variable.Value)
	}
	return env
}

// project writes files as the kubelet does: each is a link through ..data, which is swapped in one step.
func project(t *testing.T, dir string, files map[string]string) {
	t.Helper()
	testkit.OK(t, os.MkdirAll(dir, 0o700))
	version, err := os.MkdirTemp(dir, "..")
	testkit.OK(t, err)
	for name, text := range files {
		writeFile(t, filepath.Join(version, name), text)
		if err := os.Symlink("..data/"+name, filepath.Join(dir, name)); !os.IsExist(err) {
			testkit.OK(t, err)
		}
	}
	testkit.OK(t, os.Symlink(filepath.Base(version), dir+"/..next"))
	testkit.OK(t, os.Rename(dir+"/..next", dir+"/..data"))
}
