# Turns samples into medians, spreads and verdicts. Takes $samples, $workloads and $targets as text.

def rows: split("\n") | map(select(test("^[^#]")) | [splits("[ \t]+")]);

def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;

def series($workload; $name):
    [$samples | rows[] | select(.[:2] == [$workload, $name]) | .[2] | tonumber]
    | select(length > 0)
    | {name: $name, median: median, least: min, most: max, samples: .};

def median_of($name): first(.series[] | select(.name == $name) | .median);

def verdict($workload):
    . as [$_, $name, $bound, $limit, $base]
    | (($workload | median_of($name)) / (if $base == "-" then 1 else $workload | median_of($base) | select(. > 0) end)) as $ratio
    | ($limit | tonumber) as $limit
    | {series: $name, $bound, $limit, $base, $ratio,
       met: (if $bound == "most" then $ratio <= $limit else $ratio >= $limit end)};

{workloads: [
    $workloads | rows[] | . as $row
    | {name: .[0], title: (.[4:] | join(" ")), unit: .[2],
       series: [.[3] | split(",")[] | series($row[0]; .)]}
    | select(.series != [])
    | . as $workload
    | .targets = [$targets | rows[] | select(.[0] == $workload.name) | verdict($workload)]
]}
